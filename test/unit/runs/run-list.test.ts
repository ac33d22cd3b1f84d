import { expect, test } from 'vitest';
import { SidecarMetrics } from '../../../sidecar/metrics/metrics.js';
import { RunService } from '../../../sidecar/runs/run-service.js';

const spec = { set: 'set', evenRanges: 2 };
const run = (name, more) => ({ metadata: { name, namespace: 'ns', uid: name }, spec, ...more });

function list(...items) {
  return new RunService({
    client: { list: async () => ({ items, metadata: {} }) },
    identity: { set: { namespace: 'ns', name: 'set' }, podName: 'a', podUid: 'a' },
    standing: () => 'welcome',
    metrics: new SidecarMetrics(() => ({})),
  }).list();
}

test('a run in an unknown format hides no other', async () => {
  const runs = await list(run('newer', { status: { formatVersion: 99 } }), run('sound'));
  expect(runs.map((each) => each.run)).toEqual(['sound']);
});

test('any other fault is reported, and does not pass for an empty list', async () => {
  await expect(list(run('odd', { metadata: null }))).rejects.toMatchObject({ code: 'storage_failed' });
});
