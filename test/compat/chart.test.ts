import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, inject, test } from 'vitest';
import { parse } from 'yaml';
import { launchControlPlane } from '../cluster/launch.js';
import { run } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE, RELEASES, TODAY } from './builds.js';
import { expectKept } from './expect-kept.js';
import { beside } from './live.js';
import { schemaBreaks } from './schema-breaks.js';

const context = useControlPlane((scope) => launchControlPlane(scope, inject('binaries')));
const read = (...path) => parse(readFileSync(join(...path), 'utf8'));
const chartOf = (build) => join(build.root, 'helm');
const CHANGED = read(import.meta.dirname, 'changed-values.yaml');
/** The changed values, but for those that remove or rename a part which other values shape. */
const KEEPING_ALL_PARTS = {
  ...CHANGED,
  enabled: true,
  nameOverride: '',
  fullnameOverride: '',
  namespaceOverride: '',
  crds: { install: true },
  rbac: { aggregate: true },
  injection: { enabled: true },
  leasePolicy: { enabled: true },
};

async function helm(args, values) {
  const command = [join(inject('binaries'), 'helm'), ...args, '--namespace=ops'];
  const { code, stdout, stderr } = await run(values ? [...command, '--values=-'] : command, {
    env: { KUBECONFIG: context.plane.kubeconfig, HOME: context.scope.dir },
    input: JSON.stringify(values),
  });
  if (code !== 0) throw new Error(stderr);
  return stdout;
}

/** The text of each object that the chart renders, by its kind and name. */
async function render(build, values) {
  const text = await helm(['template', 'shardset', chartOf(build), '--kube-version=1.37.0'], values);
  // Parsing the CRDs whole would take most of this file's time.
  const documents = text.split(/^---$/m).filter((document) => /^kind:/m.test(document));
  const nameOf = (document) =>
    [/^kind: (.*)/m, /^ {2}namespace: "?([\w-]*)/m, /^ {2}name: (.*)/m]
      .flatMap((field) => field.exec(document)?.[1] ?? [])
      .join(' ');
  return new Map(documents.map((document) => [nameOf(document), document.replace(/^#.*/gm, '').trim()]));
}

const isMap = (value) => value?.constructor === Object && Object.keys(value).length > 0;
const pathsIn = (values) =>
  Object.entries(values).flatMap(([key, value]) =>
    isMap(value) ? pathsIn(value).map((path) => [key, ...path]) : [[key]],
  );
const valueAt = (values, path) => path.reduce((part, key) => part?.[key], values);
const scalarsIn = (value) => (typeof value === 'object' ? Object.values(value).flatMap(scalarsIn) : [value]);
const withValue = (values, [key, ...rest], value) => ({
  ...values,
  [key]: rest.length === 0 ? value : withValue(values[key] ?? {}, rest, value),
});

/** The objects that a value adds, removes or changes, and those in which it shows. */
function effectsOf(value, before, after) {
  return [...new Set([...before.keys(), ...after.keys()])].flatMap((name) => {
    const [was, is] = [before.get(name), after.get(name)];
    if (was === is) return [];
    if (is === undefined) return [`removes ${name}`];
    const shown = scalarsIn(value).filter((scalar) => is.includes(scalar) && !was?.includes(scalar));
    return [`${was ? 'changes' : 'adds'} ${name}`, ...shown.map((scalar) => `puts ${scalar} in ${name}`)];
  });
}

function rightsIn(objects) {
  const roles = [...objects].filter(([name]) => /^(Cluster)?Role /.test(name));
  return roles.flatMap(([name, text]) =>
    parse(text).rules.flatMap(({ resources, verbs }) =>
      resources.flatMap((resource) => verbs.map((verb) => `${name}: ${verb} ${resource}`)),
    ),
  );
}

describe.each(RELEASES)("today's chart, for a user of $name", (release) => {
  const defaults = read(chartOf(release), 'values.yaml');
  // A release refuses the values that came after it.
  const allParts = pathsIn(defaults).reduce(
    (values, path) => withValue(values, path, valueAt(KEEPING_ALL_PARTS, path)),
    {},
  );

  test('takes the released values.yaml in full, and renders each object that the release did', async () => {
    const [released, today] = [await render(release, defaults), await render(TODAY, defaults)];
    expectKept([...released.keys()], [...today.keys()], 'Deployment ops shardset-operator');
  });

  test('has a schema that accepts all that the released one did', () => {
    const [released, today] = [release, TODAY].map((build) => {
      const { definitions, ...schema } = read(chartOf(build), 'values.schema.json');
      const inline = (_, part) => (part.$ref ? definitions[part.$ref.split('/').at(-1)] : part);
      return JSON.parse(JSON.stringify(schema, inline));
    });
    expect(schemaBreaks(released, today, 'values')).toEqual([]);
  });

  test('gives each released value the effects that it had', async () => {
    // The chart refuses `egress` and `ingressFrom` unless these two are set.
    const needed = ['networkPolicy.enabled', 'networkPolicy.sidecarNamespaces'];
    const networkPolicy = { ...allParts.networkPolicy, egress: undefined, ingressFrom: undefined };
    const [released, today] = await Promise.all(
      [release, TODAY].map(async (build) => {
        const base = await render(build, allParts);
        function renderWith(path, value) {
          if (needed.includes(path.join('.')))
            return render(build, withValue({ ...allParts, networkPolicy }, path, value));
          const isAsBase = JSON.stringify(valueAt(allParts, path)) === JSON.stringify(value);
          return isAsBase ? base : render(build, withValue(allParts, path, value));
        }
        const effects = [];
        // Only a parent chart reads `enabled`.
        for (const path of pathsIn(defaults).filter(([key]) => key !== 'enabled')) {
          const [name, value] = [path.join('.'), valueAt(CHANGED, path)];
          expect(value, `${name} in changed-values.yaml`).toBeDefined();
          const [before, after] = [
            await renderWith(path, valueAt(defaults, path)),
            await renderWith(path, value),
          ];
          const own = effectsOf(value, before, after);
          expect(own, `the effects of ${name} in ${build.name}`).not.toEqual([]);
          effects.push(...own.map((effect) => `${name} ${effect}`));
        }
        return effects;
      }),
    );
    expectKept(released, today, 'operator.heapMiB puts 777 in Deployment ops shardset-operator');
  });

  test('leaves released operators and sidecars all their rights', async () => {
    const [released, today] = [await render(release, allParts), await render(TODAY, allParts)];
    expectKept(rightsIn(released), rightsIn(today), 'ClusterRole shardset-sidecar: update leases');
  });

  test("keeps the operator's selector, and limits egress and opens the front door only where the release did", async () => {
    const [released, today] = [await render(release, allParts), await render(TODAY, allParts)];
    const selectorIn = (objects) => parse(objects.get('Deployment ops shardset-operator')).spec.selector;
    expect(selectorIn(today)).toEqual(selectorIn(released));
    const policiesIn = (objects) =>
      [...objects].filter(([name]) => name.startsWith('NetworkPolicy')).map(([, text]) => parse(text).spec);
    const policies = policiesIn(today);
    if (release === FIRST_RELEASE) {
      expect(policies.map(({ policyTypes }) => policyTypes)).toEqual([['Ingress'], ['Ingress']]);
      expect(JSON.stringify(policies)).not.toMatch(/shardset-in|7073/);
    } else {
      expect(JSON.stringify(policies)).toMatch(/shardset-in.*Egress|Egress.*shardset-in/);
      expect(policies).toEqual(policiesIn(released));
    }
  });

  // With --reuse-values, Helm leaves out the defaults of values that were added since.
  test('upgrades an installed release with --reuse-values, and rolls back', beside(release), async () => {
    const { kubectl } = context.plane;
    const values = { ...allParts, podMonitor: { enabled: false }, prometheusRule: { enabled: false } };
    const operator = async () =>
      JSON.parse(await kubectl(['get', 'deployment/shardset-operator', '-n', 'ops', '-o', 'json'])).spec;
    const history = async () => JSON.parse(await helm(['history', 'shardset', '-o', 'json']));
    await kubectl(
      ['apply', '-f', '-'],
      '{"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "shop"}}',
    );
    await helm(['install', 'shardset', chartOf(release), '--create-namespace'], values);
    const installed = await operator();

    await helm(['upgrade', 'shardset', chartOf(TODAY), '--reuse-values']);
    const { replicas, template } = await operator();
    expect(replicas).toBe(values.operator.replicas);
    expect(template.spec.containers[0].image).toBe(`${values.image.repository}:${values.image.tag}`);

    // The templates repeat the defaults of those values, so the result is what a new install gets.
    const asInstalled = async (given) =>
      expect((await helm(['get', 'manifest', 'shardset'])).trim()).toBe(
        (await helm(['template', 'shardset', chartOf(TODAY), '--kube-version=1.37.0'], given)).trim(),
      );
    await asInstalled(values);
    const egress = { ...values.networkPolicy.egress, operator: true, sidecarNamespaces: ['shop'] };
    const added = { egress, ingressFrom: [{ namespaceSelector: {} }] };
    await helm(['upgrade', 'shardset', chartOf(TODAY), '--reuse-values'], { networkPolicy: added });
    await asInstalled({ ...values, networkPolicy: { ...values.networkPolicy, ...added } });

    await helm(['rollback', 'shardset', '1']);
    expect(await operator()).toEqual(installed);
    expect((await history()).map(({ status }) => status)).toEqual([
      'superseded',
      'superseded',
      'superseded',
      'deployed',
    ]);
    await helm(['uninstall', 'shardset']);
  });
});
