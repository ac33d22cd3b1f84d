import { expect, test } from 'vitest';
import { MAX_HOLDS } from '../../../core/limits.js';
import { Holds } from '../../../sidecar/sessions/holds.js';

const ignore = () => undefined;

test('an app gets its full number of holds and no more, however many shards are kept for their sessions', async () => {
  const member = {
    app: { attached: false },
    advance: ignore,
    mustWait: () => false,
    workEndsAtMs: ignore,
    hold: () => ({ epoch: 1, end: ignore }),
  };
  const holds = new Holds({
    cache: { require: () => ({ spec: { shards: 65_536, hash: 'murmur2' } }) },
    membership: { member, change: ignore },
    metrics: { holdsEnded: { inc: ignore } },
  });
  for (let shard = 0; shard < MAX_HOLDS; shard++) holds.prolong(shard, 60_000);
  const taken = await Promise.all(Array.from({ length: MAX_HOLDS }, () => holds.take('k', 60_000)));
  await expect(holds.take('k', 60_000)).rejects.toMatchObject({ code: 'overloaded' });
  holds.finish(taken[0].id);
  await expect(holds.take('k', 60_000)).resolves.toMatchObject({ epoch: 1 });
  holds.onAppExited();
  expect(holds.size).toBe(0);
});
