import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { run } from '../support/processes.js';
import { openApiOf, RELEASES, TODAY } from './builds.js';
import { declaredNames } from './declared-names.js';
import { expectKept } from './expect-kept.js';
import { schemaBreaks } from './schema-breaks.js';

function exportedValues(build) {
  return Object.keys(build.require('./package.json').exports)
    .filter((entry) => !entry.endsWith('.json'))
    .map((entry) => `shardset${entry.slice(1)}`)
    .flatMap((entry) => Object.keys(build.require(entry)).map((name) => `${entry}: ${name}`));
}

/** Each command, flag and variable that `--help` shows, from this command down. */
async function commandLine(build, words = []) {
  const { stdout } = await run([...build.shardset, ...words, '--help']);
  const [options, commands = ''] = stdout.split('\nCommands:\n');
  const flags = [...options.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+(?: [<[])?)/gm)].flatMap((match) =>
    match.slice(1),
  );
  const variables = options.match(/SHARDSET_\w+/g) ?? [];
  const names = [...flags, ...variables].filter(Boolean).map((name) => [...words, name].join(' '));
  for (const [, command] of commands.matchAll(/^ {2}(?!help\b)(\S+)/gm))
    names.push([...words, command].join(' '), ...(await commandLine(build, [...words, command])));
  return names;
}

const crdsOf = ({ root }) =>
  readdirSync(join(root, 'crds')).map((file) => parse(readFileSync(join(root, 'crds', file), 'utf8')).spec);

const servedVersions = (build) =>
  new Map(
    crdsOf(build).flatMap(({ group, names, versions }) =>
      versions.filter(({ served }) => served).map((each) => [`${group}/${each.name} ${names.kind}`, each]),
    ),
  );

/** The schemas of the sidecar's API, by route and part. */
function apiSchemas(build) {
  const { paths } = openApiOf(build);
  const json = (part) => part?.content?.['application/json']?.schema ?? {};
  const schemas = Object.entries(paths).flatMap(([path, item]) =>
    Object.entries(item)
      .filter(([, operation]) => operation.responses)
      .flatMap(([method, { parameters = [], requestBody, responses }]) => {
        const properties = Object.fromEntries(parameters.map(({ name, schema }) => [name, schema]));
        const required = parameters.filter((each) => each.required).map(({ name }) => name);
        return [
          [`${method} ${path} parameters`, { properties, required }],
          [`${method} ${path} body`, json(requestBody)],
          [`${method} ${path} answer`, json(responses[200])],
        ];
      }),
  );
  return new Map(schemas);
}

let typesToday, commandsToday;
beforeAll(async () => void ([typesToday, commandsToday] = [declaredNames(TODAY), await commandLine(TODAY)]));

describe.each(RELEASES)('what $name offered is still there', (release) => {
  const expectListKept = (list, sample) => expectKept(list(release), list(TODAY), sample);

  test("the SDK's exported values", () => {
    expectListKept(exportedValues, 'shardset/client/postgres: FencedStore');
  });

  test("the SDK's types, with their members and choices", () => {
    expectKept(declaredNames(release), typesToday, 'shardset/client: EntityDefinition.direct');
  });

  test('the commands, with their flags and variables', async () => {
    expectKept(await commandLine(release), commandsToday, 'run unpark --all');
    expectListKept((build) => Object.keys(build.require('./package.json').bin), 'kubectl-shardset');
  });

  test('the error codes, each with its status and class', () => {
    const errors = (build) =>
      Object.entries(build.require('./dist/core/errors.js').ERRORS).map(
        ([code, error]) => `${code} ${error.status} ${error.class}`,
      );
    expectListKept(errors, 'not_owner 409 stale_owner');
  });

  test('the headers', () => {
    const headers = (build) =>
      Object.values(build.requireAny('./dist/core/http/headers.js', './dist/core/routing/headers.js').HEADER);
    expectListKept(headers, 'shardset-token');
  });

  test("the routes' parameters, bodies and answers", () => {
    const [released, today] = [apiSchemas(release), apiSchemas(TODAY)];
    expect(released.get('post /v1/fence/token answer').properties).toHaveProperty('token');
    const breaks = [...released].flatMap(([name, schema]) =>
      schemaBreaks(schema, today.get(name), name, name.endsWith('answer') ? 'output' : 'input'),
    );
    expect(breaks).toEqual([]);
  });

  test("the resources' fields, with their defaults and bounds", () => {
    const [released, today] = [servedVersions(release), servedVersions(TODAY)];
    expect([...released.keys()]).toContain('shardset.dev/v1alpha1 ShardRange');
    const breaks = [...released].flatMap(([kind, { schema }]) =>
      schemaBreaks(schema.openAPIV3Schema, today.get(kind)?.schema.openAPIV3Schema, kind),
    );
    expect(breaks).toEqual([]);
  });

  test("the resources' names for kubectl", () => {
    const names = (build) => crdsOf(build).flatMap((crd) => Object.values(crd.names).flat());
    expectListKept(names, 'shardsets');
  });
});
