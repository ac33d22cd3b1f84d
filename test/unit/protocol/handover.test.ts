// When a release may offer its state, and what a start with no source is called.
import { expect, test } from 'vitest';
import { AppLink } from '../../../core/member/app-link.js';
import { Holdings } from '../../../core/member/holdings.js';
import { Transfers } from '../../../core/member/transfers.js';
import { hasDroppedMoves } from '../../../core/operator/transfers.js';
import { logMoves } from '../../../core/resource/moves.js';
import { decodeOffers, encodeOffers } from '../../../sidecar/transfer/offer-list.js';

const spec = { handoff: { timeoutSeconds: 30, transfer: {} } };
const grant = { shard: 0, epoch: 1 };
const ignore = () => undefined;

/** A member that serves shard 0. */
function serving(status = {}) {
  const [app, starts] = [new AppLink(false), []];
  const hooks = { hasRecords: () => false, onStart: (start) => starts.push(start), onForget: ignore };
  const transfers = new Transfers(app, () => hooks);
  const holdings = new Holdings(
    app,
    transfers,
    { onShardEvent: ignore, onWaitChanged: ignore, onClosing: ignore },
    ignore,
  );
  const row = { id: 'a', grants: new Map([[0, 1]]), releasing: new Set() };
  const follow = (isAccepting, nowMs) => {
    transfers.follow({ spec, status, members: [row], transfers: new Map() }, row, nowMs);
    holdings.follow(row, { isAccepting, postponed: new Set(), timeoutMs: 30_000 }, nowMs);
    holdings.advance(nowMs);
  };
  holdings.setValid(true);
  follow(true, 0);
  holdings.started(grant);
  return { app, transfers, holdings, starts, release: (nowMs) => follow(false, nowMs) };
}

test.each([
  [999, { movingCount: 0, lostCount: 1 }],
  [1000, { movingCount: 1, lostCount: 0 }],
])('a call that the app may be working on for 1 s leaves a release at %i ms with %j', (nowMs, counts) => {
  const { transfers, holdings, release } = serving();
  holdings.admit(0, 0).end(0, 1000);
  release(nowMs);
  expect(transfers).toMatchObject(counts);
});

test('an app that has restarted during the release has no state to offer', () => {
  const { app, transfers, holdings, release } = serving();
  app.polledUntilMs = 2000;
  app.recordProbe('refused');
  release(0);
  app.recordProbe('ok');
  holdings.advance(2000);
  expect(transfers).toMatchObject({ movingCount: 0, lostCount: 1 });
});

test('a start is the first only while the log of moves has left nothing out', () => {
  const dropsAny = (pods) => {
    const freed = Array.from({ length: pods }, (_, pod) => ({
      from: `${pod}`,
      reason: 'revoked',
      shards: [pod],
    }));
    return hasDroppedMoves({ spec }, freed, logMoves(undefined, freed, 0));
  };
  expect(serving({ movesDropped: dropsAny(24) }).starts[0].source).toBe('first');
  expect(serving({ movesDropped: dropsAny(25) }).starts[0].source).toBe('not_offered');
});

test('a list of offers arrives as it left, or not at all', () => {
  const offers = [
    { shard: 65_535, stateMs: 0, records: Buffer.from('1 2 3\n\n') },
    { shard: 0, stateMs: undefined, records: Buffer.alloc(0) },
  ];
  const bytes = encodeOffers(offers);
  expect(decodeOffers(bytes)).toEqual(offers);
  for (const length of [3, 12, bytes.length - 1])
    expect(() => decodeOffers(bytes.subarray(0, length))).toThrow(/garbled/);
});
