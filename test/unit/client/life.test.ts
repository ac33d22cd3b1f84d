import fc from 'fast-check';
import { expect, test } from 'vitest';
import { newLife, stepLife } from '../../../core/entities/life.js';
import { candidateKey } from '../../../core/keys/candidates.js';
import { HASH_NAMES, shardOf } from '../../../core/keys/hash.js';

const turn = (seen = {}) => ({ type: 'turn', shard: 'held', isAwaited: false, isStale: false, ...seen });
const EVENTS = {
  turn: turn(),
  message: turn({ next: 'delivery', isAwaited: true }),
  tell: turn({ next: 'delivery' }),
  postponement: turn({ next: 'postponement', isAwaited: true }),
  release: turn({ shard: 'releasing' }),
  lastMessage: turn({ shard: 'releasing', next: 'delivery', isAwaited: true }),
  loss: turn({ shard: 'lost' }),
  stale: turn({ isStale: true }),
  idle: { type: 'stopWanted', reason: 'idle' },
  evict: { type: 'stopWanted', reason: 'evicted' },
  passivate: { type: 'stopWanted', reason: 'passivated' },
  delete: { type: 'stopWanted', reason: 'deleted' },
  undelete: { type: 'deletionUndone' },
  remembered: { type: 'startWanted', start: 'certain' },
  forgotten: { type: 'forgotten' },
  started: { type: 'started' },
  done: { type: 'done' },
  fail: { type: 'failed' },
  crash: { type: 'failed', pause: { nowMs: 0, random: 1 } },
  stopped: { type: 'stopped' },
  stoppedUnsure: { type: 'stopped', restart: 'ifRemembered' },
};
const after = (names, from = newLife('stopped')) =>
  names.split(' ').reduce((life, name) => stepLife(life, EVENTS[name]), from);
const ACTIVE = 'message started done';

test.each([
  ['a message starts it', 'message', 'starting'],
  ['with nothing to do it is gone', 'turn', 'gone'],
  ['a start that proves needless leaves nothing', 'message done turn', 'gone'],
  ['an eviction during its start holds', 'message evict started done turn', 'stopping evicted'],
  ['a message outweighs an eviction', `${ACTIVE} evict message done turn`, 'idle'],
  ['a release outweighs an eviction', `${ACTIVE} evict release`, 'stopping released'],
  ['it is not idle during a message', 'message started idle done turn', 'idle'],
  ['it passivates before its next message', `${ACTIVE} evict passivate message`, 'stopping passivated'],
  ['a deletion outweighs a passivation', `${ACTIVE} delete passivate turn`, 'stopping deleted'],
  ['a deletion can be undone', 'message started delete undelete done turn', 'idle'],
  ['a release lets its messages finish', `${ACTIVE} lastMessage`, 'handling'],
  ['a loss outweighs all', `${ACTIVE} delete loss`, 'stopping lost'],
  ['so does a claim that has ended', `${ACTIVE} passivate stale`, 'stopping lost'],
  ['a crash stores nothing', 'message started delete fail turn', 'stopping crashed'],
  [
    'a failed alarm is put off after the stop',
    'message fail postponement stopped postponement',
    'postponing',
  ],
  ['a remembered one starts unasked', 'remembered turn', 'starting'],
  ['but not in a release', 'remembered release', 'gone'],
  ['nor after its deletion', `${ACTIVE} remembered delete turn stoppedUnsure turn`, 'gone'],
  ['it pauses after a crash', 'message crash turn stoppedUnsure tell', 'pausing'],
  ['until a message comes', 'message crash turn stoppedUnsure turn message', 'starting'],
  [
    'it stays forgotten if the store says so',
    'message crash turn stoppedUnsure turn done turn forgotten done turn',
    'gone',
  ],
])('%s', (_rule, events, expected) => {
  const { phase, stop } = after(events);
  expect(phase === 'stopping' ? `${phase} ${stop}` : phase).toBe(expected);
});

test('nothing starts until the entity under the earlier grant has stopped', () => {
  expect(after('remembered message loss', newLife('waiting')).phase).toBe('waiting');
  expect(after('message done message', newLife('waiting')).phase).toBe('starting');
});

test('the pause doubles with each crash, and starts over after a quiet time', () => {
  let life = newLife('stopped');
  const pauses = [0, 1, 2, 60_000].map((nowMs) => {
    life = stepLife(after('message', life), { type: 'failed', pause: { nowMs, random: 1 } });
    life = after('turn stoppedUnsure', life);
    return life.crashes.pauseMs;
  });
  expect(pauses).toEqual([50, 100, 200, 50]);
});

test('whatever happens, an entity that has started ends only through its stop, and one that is gone stays so', () => {
  const NEXT = {
    waiting: ['stopped'],
    stopped: ['starting', 'pausing', 'postponing', 'gone'],
    pausing: ['stopped', 'starting', 'postponing', 'gone'],
    starting: ['handling', 'stopped', 'crashed'],
    idle: ['handling', 'stopping'],
    handling: ['idle', 'crashed'],
    crashed: ['stopping'],
    stopping: ['stopped'],
    postponing: ['stopped'],
    gone: [],
  };
  const events = fc.array(fc.constantFrom(...Object.values(EVENTS)), { minLength: 60, maxLength: 100 });
  const holds = (all) => {
    let life = newLife('waiting');
    for (const event of all) {
      const next = stepLife(Object.freeze(life), event);
      expect([life.phase, ...NEXT[life.phase]]).toContain(next.phase);
      if (!['starting', 'idle', 'handling'].includes(next.phase))
        expect(next.stop !== undefined).toBe(next.phase === 'stopping');
      life = next.phase === 'gone' && life.phase === 'gone' ? newLife('stopped') : next;
    }
  };
  fc.assert(fc.property(events, holds));
});

test.each(HASH_NAMES)('a key can be found for any shard under %s', (hash) => {
  for (const shards of [1, 31, 961, 65_536])
    for (const shard of [0, shards >> 1, shards - 1]) {
      let index = 0;
      while (index < 1e6 && shardOf(candidateKey(shard, index), shards, hash) !== shard) index++;
      expect(index).toBeLessThan(1e6);
    }
});
