// How long no app has a shard that is moved on purpose: from the old owner's `releasing` to the new one's `acquired`.
import { EventEmitter, once } from 'node:events';
import { ShardSetClient } from '../../client/index.js';
import { Informer } from '../../kube/informer.js';
import { LEASES } from '../../kube/resources.js';
import { createLogger } from '../../runtime/log.js';
import { interleaved, limitRow, median, quantile, ratioRow } from './measure.js';
import { newSet, startRealPlane } from './tools.js';

const MOVES_PER_ROUND = 100;

async function repeated(task) {
  const times = [];
  while (times.length < MOVES_PER_ROUND) times.push(await task());
  return times;
}

export async function measure(scope) {
  const set = await newSet(scope, await startRealPlane(scope));
  const [a, b] = await Promise.all([set.addPod('a'), set.addPod('b'), set.startOperator()]);
  await set.create({ shards: 256, rebalance: { paused: true } });
  await set.converged();
  const events = new EventEmitter();
  const next = (name) => once(events, name, { signal: AbortSignal.timeout(30_000) }).then(([atMs]) => atMs);
  let owner;
  const started = next('acquired');
  for (const pod of [a, b]) {
    const client = new ShardSetClient({ url: pod.url });
    scope.defer(() => client.close());
    client.onShard((shard, signal) => {
      if (shard !== 0) return;
      owner = pod;
      signal.addEventListener('abort', () => events.emit('releasing', performance.now()));
      events.emit('acquired', performance.now());
    });
  }
  await started;
  const move = async () => {
    const order = { maintenance: { moves: [{ shard: 0, pod: owner === a ? 'b' : 'a' }] } };
    const [fromMs, toMs] = await Promise.all([next('releasing'), next('acquired'), set.edit(order)]);
    return toMs - fromMs;
  };

  const { client, namespace } = set;
  const watching = new AbortController();
  scope.defer(() => watching.abort());
  let lease = await client.save(LEASES, { metadata: { namespace, name: 'baseline' }, spec: {} });
  const listed = next('seen');
  const watch = {
    resource: LEASES,
    scope: { namespace, fieldSelector: 'metadata.name=baseline' },
    keep: (object) => object,
  };
  void new Informer({
    client,
    log: createLogger('bench', 'silent'),
    ...watch,
    onChange: () => events.emit('seen'),
  }).run(watching.signal);
  await listed;
  const threeWrites = async () => {
    const startedAtMs = performance.now();
    for (let count = 0; count < 3; count++)
      [, lease] = await Promise.all([
        next('seen'),
        client.save(LEASES, { ...lease, spec: { holderIdentity: `${Math.random()}` } }),
      ]);
    return performance.now() - startedAtMs;
  };

  const times = await interleaved({ moves: () => repeated(move), writes: () => repeated(threeWrites) }, 3);
  return [
    ratioRow(
      'gap in a planned handoff',
      times.moves.map(median),
      ['3 watched writes', times.writes.map(median)],
      ' ms',
      { atMost: 2 },
    ),
    limitRow(
      'gap in a planned handoff, p99',
      times.moves.map((each) => quantile(each, 0.99)),
      ' ms',
      100,
    ),
  ];
}
