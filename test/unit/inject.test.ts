import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { injectManifest } from '../../cli/inject.js';
import { ROOT, Scope } from '../support/processes.js';

const scope = new Scope();
afterAll(() => scope.close());
const text = readFileSync(join(ROOT, 'examples/counter/deployment.yaml'), 'utf8');

function inject(contents) {
  writeFileSync(join(scope.dir, 'app.yaml'), contents);
  const result = injectManifest(join(scope.dir, 'app.yaml'), {
    image: 'i',
    imagePullPolicy: 'Never',
    resources: {},
    nodeOptions: '',
  });
  // As Kubernetes reads it.
  return {
    ...result,
    objects: parseAllDocuments(result.yaml, { version: '1.1' }).flatMap((document) => document.toJS() ?? []),
  };
}
const [expected] = inject(text).objects;

test('the sidecar, its volumes and the hook are added, comments stay, and a second pass changes nothing', () => {
  const { yaml, warnings } = inject(text);
  const { initContainers, volumes, containers } = expected.spec.template.spec;
  expect([
    initContainers[0].restartPolicy,
    volumes.length,
    containers[0].lifecycle.preStop.httpGet.port,
    warnings,
  ]).toEqual(['Always', 3, 7071, []]);
  expect(yaml).toContain('# adds the sidecar');
  expect(inject(yaml)).toMatchObject({ yaml, warnings: [expect.stringContaining('already has')] });
});

test.each([
  ['CRLF and a byte-order mark', `\ufeff${text.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['JSON', JSON.stringify(parse(text), null, '\t')],
  ['YAML with empty fields', `${text}          lifecycle:\n      volumes:\n`],
])('a manifest saved as %s gives the same', (_form, contents) =>
  expect(inject(contents).objects).toEqual([expected]),
);

test('other objects pass through as they are, in several documents and in a List', () => {
  const other =
    'kind: ConfigMap\ndata: { mode: 0644, flag: "yes", big: 12345678901234567890, day: 2024-1-2, at: 1:30 }\n';
  const { yaml, objects } = inject(`---\n${other}---\n# only a comment\n---\n\ufeff${text}`);
  expect([objects.length, objects[1]]).toEqual([2, expected]);
  expect(yaml).toContain(other);
  expect(
    inject(JSON.stringify({ kind: 'List', items: [null, { kind: 'Service' }, parse(text)] })).objects[0]
      .items,
  ).toEqual([null, { kind: 'Service' }, expected]);
});

test("an alias or a merge key neither spreads an edit nor hides the app's own hook", () => {
  const { objects, warnings } = inject(`
kind: Pod
metadata: { name: p, labels: { shardset.dev/set: s } }
spec:
  volumes: [{ name: v, secret: { defaultMode: 0644 } }]
  initContainers: [&plain { name: init, lifecycle: { postStart: {} } }, &hooked { name: own, lifecycle: { preStop: { exec: {} } } }]
  containers: [{ <<: *plain, name: a }, { <<: *hooked, name: b }]`);
  const { initContainers, containers, volumes } = objects[0].spec;
  expect([
    initContainers[0].lifecycle,
    Object.keys(containers[0].lifecycle),
    containers[1].lifecycle,
  ]).toEqual([{ postStart: {} }, ['postStart', 'preStop'], { preStop: { exec: {} } }]);
  expect([volumes[0].secret.defaultMode, warnings]).toEqual([
    0o644,
    [expect.stringContaining('container b keeps its own preStop')],
  ]);
});

test.each([
  [text.replace('shardset.dev/set', 'other'), 'no pod template has the label'],
  [text.replace('set: counter', 'set: 7'), 'put it in quotes'],
  [text.replace('set: counter', 'set: Not_A_Name'), 'must name a ShardSet'],
  [text.replace('containers:', 'container:'), 'Deployment counter: spec.template.spec.containers'],
  [text.replace('  replicas', '\treplicas'), 'Tabs are not allowed as indentation at line 6'],
])('a bad manifest is refused with its cause (%#)', (contents, cause) =>
  expect(() => inject(contents)).toThrow(cause),
);
