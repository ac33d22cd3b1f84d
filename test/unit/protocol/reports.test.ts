import { describe, expect, test } from 'vitest';
import { readMemberLease, RECORD_ANNOTATION } from '../../../core/member/record.js';
import { MAX_DETAILED_WAITS } from '../../../core/member/wait-report.js';
import { ABOUT } from '../../../core/member/work.js';
import { unseal } from '../../../runtime/seal.js';
import { explainPod, podLines } from '../../../ui/rules/explain-pod.js';
import { explainShard } from '../../../ui/rules/explain-shard.js';
import { readReports, topOf } from '../../../ui/rules/top.js';
import { World } from './world.js';

/** The world's Leases are all stamped with the time 0. */
const reportsIn = (world, nowMs = 0) =>
  readReports(world.assignments, [...world.leases.values()], nowMs, unseal);
const topIn = (world, nowMs) => topOf(world.assignments, reportsIn(world, nowMs));
const why = (world, shard, nowMs) => explainShard(world.assignments, shard, reportsIn(world, nowMs));
const rowOf = (world, name) => world.assignments.members.find(({ pod }) => pod === name);
const shardsOf = (world, name) => [...rowOf(world, name).grants.keys()];
const recordOf = (world, name) => world.leases.get(name).metadata.annotations[RECORD_ANNOTATION];

function editRecord(world, name, change) {
  const record = JSON.parse(recordOf(world, name));
  world.leases.get(name).metadata.annotations[RECORD_ANNOTATION] = JSON.stringify({
    ...record,
    ...change(record),
  });
}

function settled(spec, pods) {
  const world = new World(spec, pods);
  world.run(5000);
  return world;
}

/** `rates` has each key's calls per second, all for one shard of a's. */
function serve(world, shard, rates, seconds) {
  const { a } = world;
  for (let tick = 0; tick < seconds * 10; tick++) {
    for (const [key, rate] of Object.entries(rates))
      for (let call = 0; call < rate / 10; call++)
        a.member.admit(shard, a.clockMs, undefined, key).end(a.clockMs);
    world.run(100);
  }
}

const near = (wanted) => expect.toSatisfy((value) => Math.abs(value / wanted - 1) < 0.05);

describe('the busiest keys, shards and pods', () => {
  test('have their true rates with no spec.load, which the operator neither uses nor wakes for', () => {
    const world = settled({ top: { nameKeys: true } });
    const [shard] = shardsOf(world, 'a');
    const { statusWrites } = world;
    const before = readMemberLease(world.leases.get('a'));
    serve(world, shard, { hot: 100, mild: 20 }, 120);
    expect(topIn(world)).toEqual({
      keys: [
        { key: 'hot', shard, pod: 'a', callsPerSecond: near(100) },
        { key: 'mild', shard, pod: 'a', callsPerSecond: near(20) },
      ],
      shards: [{ shard, pod: 'a', load: near(120) }],
      pods: [
        { pod: 'a', load: near(120) },
        { pod: 'b', load: 0 },
      ],
      warnings: [],
    });
    expect(world.a.member.meter.total(world.a.clockMs)).toEqual(near(120));
    const lease = readMemberLease(world.leases.get('a'));
    expect(lease.loadOf(shard, rowOf(world, 'a').grants.get(shard))).toBeNaN();
    expect(world.statusWrites).toBe(statusWrites);
    expect(world.memory.sawLease({ ...before, waits: [] }, world.nowMs, true)).toBe(false);
    world.run(400_000);
    expect(topIn(world)).toMatchObject({ keys: [], shards: [] });
  });

  test('show a young grant, which placement does not use yet', () => {
    const world = settled({ load: { smoothingSeconds: 600 } });
    const [shard] = shardsOf(world, 'a');
    serve(world, shard, { hot: 100 }, 10);
    expect(why(world, shard).load).toBeGreaterThan(30);
    expect(world.memory.loads.loads).toBeUndefined();
  });

  test('count calls for keys, while the shards have the load that the app reports', () => {
    const world = settled({ load: { source: 'Reported', smoothingSeconds: 1 } });
    const [shard] = shardsOf(world, 'a');
    world.a.member.meter.record(shard, 0.002, world.a.clockMs);
    serve(world, shard, { hot: 100 }, 15);
    expect(topIn(world)).toMatchObject({ keys: [{ callsPerSecond: near(97) }], shards: [{ load: 0.002 }] });
  });

  test('forget a key when its shard leaves', () => {
    const world = settled();
    const [shard] = shardsOf(world, 'a');
    serve(world, shard, { hot: 100 }, 5);
    expect(recordOf(world, 'a')).toContain('"keys"');
    world.editSpec({ maintenance: { moves: [{ shard, pod: 'b' }] } });
    world.run(5000);
    expect(recordOf(world, 'a')).not.toContain('"keys"');
  });

  test('get a new secret each time that names are turned on, and keep it through an election', () => {
    const world = settled({ top: { nameKeys: true } });
    const secretAfter = (change) => {
      change();
      world.run(1000);
      return world.status.keyNamesSecret;
    };
    const first = world.status.keyNamesSecret;
    expect(secretAfter(() => world.elect())).toBe(first);
    expect(secretAfter(() => world.editSpec({ top: undefined }))).toBeUndefined();
    const second = secretAfter(() => world.editSpec({ top: { nameKeys: true } }));
    expect([second.length, second === first]).toEqual([43, false]);
  });

  test('say whose figures are missing or old', () => {
    const world = settled({ failover: { policy: 'Confirmed' } }, ['a', 'b', 'c']);
    world.kill(world.c);
    world.runUntil(() => rowOf(world, 'c').state === 'Silent');
    editRecord(world, 'b', () => ({ load: undefined }));
    expect(topIn(world, 60_000)).toMatchObject({
      pods: [{ pod: 'a' }],
      whyNoKeys: 'No keys are counted in b, whose sidecar is of an older release.',
      warnings: [expect.stringMatching(/reported by b.*c/), expect.stringContaining('up to 60 s old')],
    });
  });

  test('keep a renewal small with 4,096 busy shards, long keys and every shard waiting', () => {
    const world = settled({ shards: 4096, top: { nameKeys: true } }, ['a']);
    const { a } = world;
    const idleBytes = recordOf(world, 'a').length;
    for (const shard of shardsOf(world, 'a')) {
      const { work } = a.member.admit(shard, a.clockMs, undefined, `${shard}`.padEnd(1024, '\x01'));
      work.about = { kind: 'call', method: 'POST', requestId: 'r'.repeat(128) };
    }
    world.run(4000);
    const busyBytes = recordOf(world, 'a').length;
    a.member.drain('requested', a.clockMs);
    world.run(4000);
    expect(why(world, 0).waitsFor.oldest.requestId).toHaveLength(128);
    expect(idleBytes).toBeLessThan(700);
    expect(busyBytes).toBeLessThan(6000);
    expect(recordOf(world, 'a').length).toBeLessThan(16_000);
  });
});

describe('what a move waits for', () => {
  function postponed(about, spec) {
    const world = settled(spec);
    const [shard] = shardsOf(world, 'a');
    world.a.member.hold(shard, world.a.clockMs, 'hold', 'k', about);
    world.run(60_000);
    world.editSpec({ maintenance: { moves: [{ shard, pod: 'b' }] } });
    world.runUntil(() => world.assignments.postponed.has(shard));
    world.run(100);
    return { world, shard };
  }

  test('is told with its age, and kept fresh under a long lease', () => {
    const { world, shard } = postponed(ABOUT.hold, { failover: { leaseSeconds: 3600 } });
    world.run(40_900);
    expect(why(world, shard).waitsFor).toMatchObject({ on: 'hold', seconds: 40, oldest: { seconds: 100 } });
    expect(why(world, shard, 2000).blockedBy).toBe(
      'The move is postponed by long work. It has waited 42 s, now for a hold that began 102 s ago. a keeps the shard meanwhile, with no deadline.',
    );
    // The reader's clock may be wrong.
    expect([-1e9, 1e9].map((nowMs) => why(world, shard, nowMs).waitsFor.seconds)).toEqual([40, 48]);
  });

  test('leaves out a method or a request id of an unusual form', () => {
    const { world, shard } = postponed({ kind: 'call', method: 'x/../key', requestId: 'r'.repeat(129) });
    expect(why(world, shard).blockedBy).toContain('for a call that began 60 s ago');
  });

  test.for([undefined, 7, [{ shards: '9-1', on: 'call', forMs: 1 }]])(
    'is told in general if the report is %j',
    (waits) => {
      const { world, shard } = postponed(ABOUT.hold);
      editRecord(world, 'a', () => ({ waits }));
      expect(readMemberLease(world.leases.get('a'))).toMatchObject({ pod: 'a' });
      expect(why(world, shard).blockedBy).toContain('postponed by long work, such as');
    },
  );

  test("may be a later release's word", () => {
    const { world, shard } = postponed({ kind: 'constructor' });
    expect(why(world, shard).blockedBy).toContain('now for constructor that began');
  });

  test('follows a release from its calls to the app', () => {
    const world = settled({ handoff: { timeoutSeconds: 300 } });
    const [{ a }, [shard]] = [world, shardsOf(world, 'a')];
    const waitsOn = () => {
      world.run(4000);
      return why(world, shard).waitsFor?.on;
    };
    a.member.app.attach('sdk');
    const call = a.member.admit(shard, a.clockMs, undefined, 'k');
    a.member.drain('requested', a.clockMs);
    expect(waitsOn()).toBe('call');
    call.endWork(a.clockMs);
    expect(waitsOn()).toBe('closing');
    call.end(a.clockMs);
    expect(waitsOn()).toBe('app_calls');
    // It is asked again, since the routed call may have left a handler running.
    for (let asked = 0; asked < 2; asked++)
      a.member.confirmIdle({ shard, epoch: call.epoch }, 'sdk', a.clockMs);
    expect(waitsOn()).toBe('app');
    expect(why(world, shard).waitsFor).toMatchObject({
      seconds: expect.toBeOneOf([14, 15, 16]),
      secondsLeft: near(285),
    });
    a.member.confirmReleased(shard, call.epoch, 'sdk', a.clockMs);
    expect(waitsOn()).toBeUndefined();
  });

  test('is told for each shard of a leaving pod, the oldest work first, even with no operator', () => {
    const world = settled({ shards: 64 }, ['a']);
    const { a } = world;
    for (const shard of shardsOf(world, 'a').toReversed()) {
      a.member.hold(shard, a.clockMs, 'session', 'k', ABOUT.session);
      world.run(1000);
    }
    world.operatorUp = false;
    a.member.drain('requested', a.clockMs);
    world.run(500);
    const explanation = explainPod(world.assignments, rowOf(world, 'a'), reportsIn(world));
    expect(explanation.blockers).toHaveLength(MAX_DETAILED_WAITS + 1);
    expect(explanation.blockers.at(-1)).toMatchObject({
      shards: '0-31',
      blockedBy:
        'a has not let go yet. It has waited at least 0 s, now for a session. a loses the shard within 30 s.',
    });
    const lines = podLines(explanation);
    expect(lines[4]).toMatch(/^Shard 63: .* a session that began 64 s ago/);
    expect(lines.at(-1)).toBe('And 23 more, which -o json lists.');
  });
});
