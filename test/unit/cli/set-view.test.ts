import { describe, expect, test } from 'vitest';
import { microTime } from '../../../core/kube/objects.js';
import { packMember, readAssignments } from '../../../core/resource/assignments.js';
import { logMoves } from '../../../core/resource/moves.js';
import { checkStatus, explainChecked } from '../../../ui/rules/checked-status.js';
import { cellsOf } from '../../../ui/rules/map-cells.js';
import { MoveHistory } from '../../../ui/rules/move-history.js';
import { viewOf } from '../../../ui/rules/set-view.js';
import { headline, mapLines, TEXT_MAP_CELLS } from '../../../ui/rules/text.js';

const NOW_MS = Date.UTC(2030, 0, 1);

/** `ownerOf` gives each shard's pod, as a number. */
function setOf(shards, pods, ownerOf, { epoch = 1, spec, ...status } = {}) {
  const all = [...Array(shards).keys()];
  const members = [...Array(pods).keys()].map((pod) =>
    packMember({
      id: `uid${pod}.a`,
      pod: `p${pod}`,
      address: '127.0.0.1:1',
      leaseSeconds: 15,
      grants: new Map(all.filter((shard) => ownerOf(shard) === pod).map((shard) => [shard, epoch])),
      releasing: new Set(),
    }),
  );
  return readAssignments({
    metadata: { uid: 'set' },
    spec: { shards, selector: { matchLabels: { app: 'a' } }, ...spec },
    status: {
      formatVersion: 1,
      observedGeneration: 1,
      leader: { identity: 'leader', term: 1 },
      lastEpoch: epoch,
      counts: { assigned: shards, unassigned: 0, moving: 0, members: pods },
      conditions: [
        { type: 'Ready', status: 'True', reason: 'AllShardsOwned', message: '', lastTransitionTime: '' },
      ],
      members,
      ...status,
    },
  });
}

describe('a map with several shards to a cell', () => {
  test.each([
    [4096, 2],
    [4096, 4],
    [4096, 6],
    [5000, 10],
    [65_536, 16],
  ])('shows %i shards that go round %i pods evenly', (shards, pods) => {
    const view = viewOf(
      'set',
      setOf(shards, pods, (shard) => shard % pods),
      TEXT_MAP_CELLS,
    );
    const rows = mapLines(view, [...view.members.keys()], false).slice(0, -1);
    const counts = new Map();
    for (const letter of rows.join('').match(/[A-Z]/g)) counts.set(letter, (counts.get(letter) ?? 0) + 1);
    expect(counts.size).toBe(pods);
    expect(Math.max(...counts.values()) - Math.min(...counts.values())).toBeLessThanOrEqual(2);
  });

  test('hides no single shard that has no owner, is postponed or started cold', () => {
    const set = setOf(30, 1, (shard) => (shard === 5 ? undefined : 0), {
      spec: { handoff: { transfer: {} } },
      postponed: '13',
      starts: [
        { result: 'failover', shards: '29' },
        { result: 'warm', shards: '24-28' },
      ],
    });
    expect(cellsOf(set, 0, 30, 8)).toMatchObject([
      { member: -1, postponed: false },
      { member: 0, postponed: true },
      { member: 0, state: undefined },
      { member: 0, state: 'lost' },
    ]);
  });
});

describe('the history of moves', () => {
  function follow() {
    const history = new MoveHistory();
    let [moves, epoch] = [undefined, 1];
    history.observe(
      setOf(256, 1, () => 0),
      0,
    );
    return {
      move(nowMs, from, reason, shards) {
        moves = logMoves(moves, [{ from, reason, shards }], nowMs);
        history.observe(
          setOf(256, 1, () => 0, { moves, epoch: ++epoch }),
          nowMs,
        );
      },
      lines: () => history.moves(Infinity).map(({ message }) => message.split(':')[0]),
    };
  }

  test('keeps a line as it was when its shards move on, and joins only what comes close together', () => {
    const { move, lines } = follow();
    move(0, 'a', 'rebalance', [171, 172]);
    move(100, 'a', 'rebalance', [173]);
    move(5000, 'b', 'drain', [171, 173]);
    move(9000, 'a', 'rebalance', [7]);
    expect(lines()).toEqual(['a gave up 7', 'b gave up 171,173', 'a gave up 171-173']);
  });

  test('has a line for each time that a pod gives up the same shard for the same reason', () => {
    const { move, lines } = follow();
    for (const nowMs of [0, 5000]) move(nowMs, 'p0', 'app_restarted', [3]);
    expect(lines()).toEqual(['p0 gave up 3', 'p0 gave up 3']);
  });

  test('does not pass off what is left of an earlier move as all of it', () => {
    const history = new MoveHistory();
    const moves = logMoves(undefined, [{ from: 'a', reason: 'drain', shards: [213] }], 0);
    history.observe(
      setOf(256, 1, () => 0, { moves }),
      0,
    );
    expect(history.moves(0)[0].message).toBe('a gave up at least 213: it was draining.');
  });
});

describe('a status that is held against the Leases', () => {
  const lease = (holderIdentity, ageSeconds) => ({
    metadata: {
      name: 'lease',
      managedFields: [{ time: new Date(NOW_MS - ageSeconds * 1000).toISOString() }],
    },
    // The writer's clock is of no account.
    spec: { holderIdentity, renewTime: microTime(NOW_MS + 3_600_000) },
  });
  const set = setOf(1, 1, () => 0);

  test.each([
    ['both renew', lease('leader', 5), 4, 'Running', 'Ready'],
    ['a new leader has yet to write', lease('next', 0), 4, 'Running', 'Ready'],
    ['the operator has stopped', lease('leader', 16), 4, 'Silent', 'OperatorSilent'],
    ['the operator runs, and does not act on a dead pod', lease('leader', 5), 60, 'Running', 'OwnerSilent'],
    ['the operator is of an earlier release', undefined, 4, 'Unknown', 'Ready (unconfirmed)'],
    ['it was rolled back to one', lease('former', 9999), 4, 'Unknown', 'Ready (unconfirmed)'],
    ['such an operator has missed a dead pod', undefined, 60, 'Silent', 'OperatorSilent'],
  ])('when %s', (_when, heartbeat, memberAge, state, verdict) => {
    const members = [lease('uid0.a', memberAge)];
    const { assignments, operator } = checkStatus(set, { heartbeat, members, serverMs: NOW_MS });
    expect(operator.state).toBe(state);
    expect(
      headline({ ...viewOf('set', assignments), operator })
        .split(', ')
        .at(-1),
    ).toBe(verdict);
    if (memberAge === 60) expect(assignments.owners[0].state).toBe('Silent');
  });

  test('a member whose Lease has gone is not Active, unless an operator is there to say so', () => {
    const stateWith = (heartbeat, earlier) =>
      checkStatus(set, { heartbeat, members: [], serverMs: NOW_MS }, earlier).assignments.members[0].state;
    expect(stateWith(lease('leader', 16))).toBe('Silent');
    expect(stateWith(undefined)).toBe('Silent');
    expect(stateWith(lease('leader', 1))).toBeUndefined();
    // It has joined since the Leases were read.
    expect(stateWith(undefined, { members: [] })).toBeUndefined();
  });
});

test('why says of a cold start that a database is not concerned', () => {
  const set = setOf(1, 1, () => 0, { starts: [{ result: 'failover', shards: '0' }] });
  const { start } = explainChecked({ assignments: set, operator: { state: 'Running' } }, 0);
  expect(start.explanation).toMatch(/^cold, because .*What is in a database is kept\.$/);
});
