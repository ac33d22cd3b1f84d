// Adds to counters.js what the SDK of 0.2.0 was the first to store or move. It uses nothing that was added later.
import { inspect } from 'node:util';
import { DurableShards, Entities, EntityError } from 'shardset/client';
import { richCodec } from 'shardset/client/codec';
import { client, hosts, store } from './counters.js';

const { POD_NAME: pod } = process.env;

function richValue() {
  const value = {
    set: new Set(['zoë', 1]),
    map: new Map([[{ id: 1 }, [undefined, NaN, -0, Infinity]]]),
    date: new Date(1_700_000_000_000),
    buffer: Buffer.from([0, 255]),
    bytes: new Uint8Array([1, 2]),
    big: 2n ** 70n,
    text: '\u0000\ud800"',
  };
  return Object.assign(value, { self: value });
}

/** Replies are JSON, which would lose what the codec kept. */
const shown = (value) => value && inspect(value, { depth: null });

function ring({ key, state, alarm }, { failsOn }) {
  console.log(JSON.stringify({ rang: alarm.name, key }));
  if (failsOn === pod) throw new Error('this alarm is for the next owner');
  state.rings[alarm.name] = { ...alarm, pod, times: (state.rings[alarm.name]?.times ?? 0) + 1 };
}

const entities = (type, options) =>
  new Entities(client, {
    type,
    initial: () => ({ count: 0, rings: {}, names: [] }),
    receive(entity, message) {
      if (entity.alarm) return ring(entity, message);
      const { state } = entity;
      const { add = 0, keepsRich, alarms = [], refusedOn } = message;
      if (refusedOn === pod) throw new EntityError('refused', `by ${pod}`);
      state.count += add;
      if (keepsRich) state.rich = richValue();
      for (const { name, time, failsOn } of alarms) {
        entity.schedule(name, time, { failsOn });
        state.names.push(name);
      }
      const dueAt = Object.fromEntries(state.names.map((name) => [name, entity.scheduledAt(name)]));
      return { count: state.count, rich: shown(state.rich), rings: state.rings, dueAt, pod };
    },
    ...options,
  });

Object.assign(hosts, {
  rich: entities('rich', { store, codec: richCodec }),
  alarmed: entities('alarmed', { store }),
  moving: entities('moving'),
  'moving-rich': entities('moving-rich', { codec: richCodec }),
  'rich-durable': new DurableShards(client, {
    type: 'rich-durable',
    store,
    codec: richCodec,
    open: (shard, rows) => ({ shard, rows }),
    async receive({ shard, rows }, { keepsRich }, { key }) {
      if (keepsRich) {
        rows.set(key, richValue());
        shard.put(key, richValue(), richValue());
        await shard.commit();
      }
      return { rich: shown(rows.get(key)), payload: shown((await shard.payloads([key]))[0]), pod };
    },
  }),
});
