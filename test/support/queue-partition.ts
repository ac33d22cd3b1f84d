import { QueueMetrics } from '../../examples/queue/metrics.js';
import { QueueShard } from '../../examples/queue/owner/queue-shard.js';
import { defaultSettings } from '../../examples/queue/settings.js';

export const POLICY = {
  RedrivePolicy: { deadLetterTargetArn: 'arn:aws:sqs:r:000000000000:dead', maxReceiveCount: 9 },
};

/** One partition on rows in memory, under a virtual clock. `reload` is a move to another owner. */
export async function partitionWith(settings) {
  const [values, payloads] = [new Map(), new Map()];
  let [state, life, ids] = [undefined, undefined, 0];
  const queue = {
    format: 1,
    id: 'q',
    name: 'q',
    version: 1,
    settings: { ...defaultSettings(), ...settings },
  };
  const metrics = new QueueMetrics();
  const handle = (call) => state.handle(call, { key: 'q.0' });
  const partition = {
    values,
    /** The pod's series without their labels. With `isOwner` false, as after the partition has left. */
    async metrics(isOwner = true) {
      const text = await metrics.render(isOwner ? [...state.partitions.values()] : []);
      const series = text.matchAll(/^(\w+)\{queue="q"\} (.*)$/gm);
      return Object.fromEntries([...series].map(([, name, value]) => [name, Number(value)]));
    },
    /** The owner stops, and until `reload` there is none. */
    stop: () => life.abort(),
    call: (method, ...args) => handle({ to: 'partition', method, args }),
    configure: (fields) => handle({ to: 'configure', queue: { ...queue, ...fields } }),
    send: (body, more) =>
      partition.call('send', [{ id: `id${++ids}`, bytes: 1, content: { body }, ...more }])[0],
    bodies: async (seconds = 0) =>
      (await partition.call('receive', 10, seconds)).map(({ content }) => content.body),
    async reload() {
      life?.abort();
      life = new AbortController();
      const shard = {
        signal: life.signal,
        now: () => Date.now(),
        commit: async () => undefined,
        put: (key, value, payload) => {
          values.set(key, value);
          return payload && payloads.set(key, payload);
        },
        delete: (key) => {
          values.delete(key);
          return payloads.delete(key);
        },
        payloads: async (keys) => keys.map((key) => payloads.get(key)),
      };
      state = await QueueShard.load(shard, new Map(JSON.parse(JSON.stringify([...values]))), {
        budget: { bytes: 300 },
        observer: metrics,
        // No dead-letter queue answers, so a dead letter stays on its way.
        owners: { catalog: () => new Promise(() => undefined) },
      });
    },
  };
  await partition.reload();
  partition.configure();
  return partition;
}
