import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { shardOf } from '../../../core/keys/hash.js';
import { caseCount } from '../../support/length.js';
import { Layout, range, sum } from './layout.js';

const inZone = (zone) => ({ labels: { 'topology.kubernetes.io/zone': zone } });
const GOLD = { tier: 'gold' };
const gold = { labels: GOLD };
const DRAINED = { state: 'Drained', role: 'shed' };
const three = () => ({ a: {}, b: {}, c: {} });
const laidOut = (shards, placement, pods = three()) => new Layout({ shards, placement }, pods).settle();
const letters = (layout) =>
  range(layout.spec.shards)
    .map((shard) => layout.holdersOf(shard).join('') || '.')
    .join('');

describe('strategies', () => {
  test('LeastShards deals runs, and RoundRobin deals in turn', () => {
    expect(letters(laidOut(8, {}))).toBe('aaabbbcc');
    expect(letters(laidOut(8, { strategy: 'RoundRobin' }))).toBe('abcabcab');
  });

  test('Random scatters, and is even from the start', () => {
    const layout = laidOut(300, { strategy: 'Random' });
    expect(layout.counts).toEqual({ a: 100, b: 100, c: 100 });
    expect(layout.moves).toBe(0);
    // About two in three neighbours differ. Runs give 2 changes, and turns 299.
    expect(letters(layout).match(/(.)(?!\1)/g).length).toSatisfy((changes) => changes > 160 && changes < 240);
  });

  test.each(['LeastShards', 'RoundRobin', 'Random', 'LeastLoaded'])(
    '%s gives a new pod its share in the fewest moves',
    (strategy) => {
      const layout = laidOut(12, { strategy }).add('d').settle();
      expect(layout.counts).toEqual({ a: 3, b: 3, c: 3, d: 3 });
      expect(layout.moves).toBe(3);
    },
  );

  test('sticky places orphans, and moves nothing else', () => {
    const layout = laidOut(12, { sticky: true }).add('d').settle();
    expect(layout.counts.d).toBe(0);
    expect(layout.last.even).toBe(true);
    expect(layout.remove('a').settle().counts).toEqual({ b: 4, c: 4, d: 4 });
    expect(layout.moves).toBe(0);
  });

  test('a pod of weight 3 holds three times as many', () => {
    expect(
      laidOut(100, { weights: [{ podLabels: GOLD, weight: 3 }] }, { a: gold, b: {}, c: {} }).counts,
    ).toEqual({ a: 60, b: 20, c: 20 });
  });
});

describe('a module', () => {
  const custom = (runModule, placement = {}, pods = three()) =>
    Object.assign(
      new Layout({ shards: 6, placement: { strategy: 'Custom', module: 'm', ...placement } }, pods),
      { runModule },
    );
  const allOn =
    (pod) =>
    (_name, { shards }) =>
      shards.map(({ shard }) => ({ shard, pod }));

  test('places and moves shards, within the budget, and what it leaves out is placed for it', () => {
    const layout = custom(() => [
      { shard: 0, pod: 'c' },
      { shard: 1, pod: 'c' },
    ]).settle();
    expect(letters(layout)).toBe('ccaabb');
    Object.assign(layout, { runModule: allOn('a'), budget: 1 });
    expect(letters(layout.settle())).toBe('aaaaaa');
    expect(layout.moves).toBe(4);
    expect(layout.last.strategyFault).toBeUndefined();
  });

  test('is told the pods, the loads, and where each shard may go', () => {
    let given;
    const layout = custom(
      (_name, input) => {
        given = input;
        return [];
      },
      { pins: [{ name: 'p', shards: [1], podLabels: GOLD }] },
      { a: gold, b: { shards: [0] }, c: { role: 'keep' } },
    );
    layout.loads = [7, NaN];
    layout.plan();
    expect(given.pods.map(({ name }) => name)).toEqual(['a', 'b']);
    expect(given.shards.slice(0, 2)).toEqual([
      { shard: 0, pod: 'b', load: 7, allowed: ['a', 'b'] },
      { shard: 1, pod: null, load: null, allowed: ['a'] },
    ]);
  });

  test.each([
    [
      () => {
        throw new Error('boom');
      },
      'ModuleFailed',
      'boom',
    ],
    [
      () => {
        throw Object.create(null);
      },
      'ModuleFailed',
      'Module m',
    ],
    [() => undefined, 'InvalidResult', 'expected array'],
    [() => [{ shard: '1', pod: 'a' }], 'InvalidResult', 'result.0.shard'],
    [() => [{ shard: 6, pod: 'a' }], 'InvalidResult', 'no shard 6'],
    [
      () => [
        { shard: 1, pod: 'c' },
        { shard: 1, pod: 'b' },
      ],
      'InvalidResult',
      'shard 1 twice',
    ],
    [
      () => [
        { shard: 0, pod: 'c' },
        { shard: 1, pod: 'z' },
      ],
      'InvalidResult',
      'not allowed on "z"',
    ],
  ])('that fails is replaced by LeastShards: %#', (runModule, reason, message) => {
    const layout = custom(runModule).settle();
    expect(letters(layout)).toBe('aabbcc');
    expect(layout.last.strategyFault).toEqual({ reason, message: expect.stringContaining(message) });
  });

  test('cannot break a pin or the cap', () => {
    const pins = [{ name: 'p', shards: [0], podLabels: GOLD }];
    const pinned = custom(allOn('b'), { pins }, { a: gold, b: {} }).settle();
    expect(pinned.holdersOf(0)).toEqual(['a']);
    expect(pinned.last.strategyFault.reason).toBe('InvalidResult');
    expect(letters(custom(allOn('b'), { maxShardsPerPod: 4 }).settle())).toBe('bbbbac');
  });
});

describe('constraints', () => {
  const pin = (fields) => ({ pins: [{ name: 'acme', keys: ['acme'], podLabels: GOLD, ...fields }] });
  const ACME = shardOf('acme', 12, 'murmur2');

  test('each zone holds as much, however many pods it has', () => {
    const pods = { a: inZone('x'), b: inZone('x'), c: inZone('x'), d: inZone('y') };
    expect(laidOut(12, { spreadZones: true }, pods).counts).toEqual({ a: 2, b: 2, c: 2, d: 6 });
    const late = laidOut(12, {}, pods)
      .respec({ placement: { spreadZones: true } })
      .settle();
    expect(late.counts).toEqual({ a: 2, b: 2, c: 2, d: 6 });
    expect(late.moves).toBe(3);
    expect(late.unmet).toEqual([]);
  });

  test.each([
    ['ZoneUnknown', {}, { a: inZone('x'), b: {} }],
    ['SingleZone', {}, { a: inZone('x'), b: inZone('x') }],
    ['ZonesUneven', { maxShardsPerPod: 4 }, { a: inZone('x'), b: inZone('x'), c: inZone('y') }],
  ])('a spread that cannot be had is %s', (reason, more, pods) => {
    expect(laidOut(12, { spreadZones: true, ...more }, pods).unmet).toEqual([reason]);
  });

  test('the cap holds even if shards go unowned, and a lowered one takes none away for nothing', () => {
    const layout = laidOut(12, { maxShardsPerPod: 3 });
    expect(layout.counts).toEqual({ a: 3, b: 3, c: 3 });
    expect(layout.unmet).toEqual(['CapReached']);
    expect(layout.add('d').settle().counts.d).toBe(3);
    expect(layout.unmet).toEqual([]);
    layout.respec({ placement: { maxShardsPerPod: 2, sticky: true } }).settle();
    expect(layout.moves).toBe(0);
    expect(layout.unmet).toEqual(['CapReached']);
    expect(Object.values(layout.add('e').add('f').settle().counts)).toEqual([2, 2, 2, 2, 2, 2]);
  });

  test('a pinned key goes to its pods, which hold their share of the rest', () => {
    const layout = laidOut(12, {}, { a: {}, b: {}, c: {} }).respec({ placement: pin() }).settle();
    expect(layout.unmet).toEqual(['PinUnmet']);
    layout.add('d', gold).settle();
    expect(layout.holdersOf(ACME)).toEqual(['d']);
    expect(layout.counts).toEqual({ a: 3, b: 3, c: 3, d: 3 });
    expect(layout.unmet).toEqual([]);
  });

  test('a dedicated pod holds nothing else, and another stands in while it is gone', () => {
    const layout = laidOut(12, {}, { a: gold, b: {} })
      .respec({ placement: pin({ dedicated: true }) })
      .settle();
    expect(layout.a.shards).toEqual([ACME]);
    expect(layout.remove('a').settle().holdersOf(ACME)).toEqual(['b']);
    expect(layout.unmet).toEqual(['PinUnmet']);
  });

  test('a strict pin has no stand-in, and a dedicated pod stands in for nobody', () => {
    expect(laidOut(12, pin({ strict: true })).holdersOf(ACME)).toEqual([]);
    const alone = laidOut(12, pin({ dedicated: true }), { a: gold });
    expect(alone.a.shards).toEqual([ACME]);
    expect(alone.unmet).toEqual(['DedicationUnmet']);
  });

  test('an entry that makes no sense is reported, and the others hold', () => {
    const pins = [
      { name: 'one', shards: [0, 99], podLabels: GOLD },
      { name: 'two', shards: [0], podLabels: { x: 'y' } },
    ];
    const layout = laidOut(12, { pins }, { a: {}, b: gold });
    expect(layout.holdersOf(0)).toEqual(['b']);
    expect(layout.last.unmet).toEqual([
      {
        reason: 'InvalidEntry',
        message:
          'Passed over: pin one names shard 99, which the set does not have, pin two names shard 0, which pin one names first.',
      },
    ]);
  });

  test('a pin waits for the budget, and maintenance does not', () => {
    const layout = Object.assign(laidOut(12, {}, { a: {}, b: {}, c: gold }), { budget: 0 });
    layout
      .respec({
        placement: { pins: [{ name: 'p', shards: [0], podLabels: GOLD }] },
        maintenance: { moves: [{ shard: 1, pod: 'b' }] },
      })
      .settle();
    expect(layout.holdersOf(0)).toEqual(['a']);
    expect(layout.holdersOf(1)).toEqual(['b']);
    expect(layout.last.even).toBe(false);
    expect(layout.unmet).toEqual([]);
  });
});

describe('maintenance', () => {
  test('a moved shard stays, even against a pin, and goes on without its pod', () => {
    const layout = laidOut(
      6,
      { pins: [{ name: 'p', shards: [0], podLabels: GOLD }] },
      { a: gold, b: {}, c: {} },
    );
    layout.respec({ maintenance: { moves: [{ shard: 0, pod: 'c' }] } }).settle();
    expect(layout.holdersOf(0)).toEqual(['c']);
    expect(layout.counts).toEqual({ a: 2, b: 2, c: 2 });
    expect(layout.unmet).toEqual([]);
    expect(layout.remove('c').settle().holdersOf(0)).toEqual(['a']);
    expect(layout.unmet).toEqual(['MoveUnmet']);
  });

  test('a drained pod keeps only what nobody else can take', () => {
    const layout = laidOut(12, { maxShardsPerPod: 5 });
    Object.assign(layout.a, DRAINED);
    expect(layout.settle().counts).toEqual({ a: 2, b: 5, c: 5 });
    expect(layout.unmet).toEqual(['DrainBlocked']);
  });

  test('a cordoned pod keeps its shards, and gets one only if nobody else can', () => {
    const layout = laidOut(12, {});
    layout.a.state = 'Cordoned';
    expect(layout.remove('b').settle().counts).toEqual({ a: 4, c: 8 });
    Object.assign(layout.c, DRAINED);
    expect(layout.settle().counts).toEqual({ a: 4, c: 8 });
    expect(layout.remove('c').settle().counts).toEqual({ a: 12 });
  });
});

describe('fan-out', () => {
  const shareable = (more = {}, pods = { ...three(), d: {} }) =>
    new Layout({ shards: 8, shareable: true, ...more }, pods).settle();
  const grow = (layout, shard) => {
    layout.saturated = [shard];
    layout.step();
    layout.saturated = [];
    return layout.settle().holdersOf(shard);
  };

  test('adds the least-loaded pod, up to the cap', () => {
    const layout = Object.assign(shareable(), { loads: [50, 1, 9, 9, 2, 2, 5, 5] });
    expect(grow(layout, 0)).toEqual(['a', 'c']);
    expect(grow(layout, 0)).toEqual(['a', 'c', 'd']);
    expect(grow(layout, 0)).toEqual(['a', 'c', 'd']);
  });

  test('stays within a pin, and prefers another zone', () => {
    const pins = [{ name: 'p', shards: [0], podLabels: GOLD }];
    const pinned = shareable({ placement: { pins } }, { a: gold, b: {}, c: gold });
    expect(grow(pinned, 0)).toEqual(['a', 'c']);
    expect(grow(pinned, 0)).toEqual(['a', 'c']);
    const zoned = shareable(
      { placement: { spreadZones: true } },
      { a: inZone('x'), b: inZone('x'), c: inZone('y') },
    );
    expect(grow(zoned, 0)).toEqual(['a', 'c']);
  });

  test('a shareable shard is granted while its old holder is still letting go', () => {
    const layout = shareable({}, { a: {} }).add('b');
    layout.step(() => true);
    expect(layout.a.releasing.sort()).toEqual(range(4, 4));
    expect(layout.b.shards).toEqual(range(4, 4));
  });
});

test('any mix of constraints comes to rest, and is met or reported', () => {
  const podLabels = fc.record({ tier: fc.constantFrom('gold', 'silver') });
  const shard = fc.nat(23);
  const names = [...'abcdef'];
  const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
  const spec = fc.record({
    shareable: fc.boolean(),
    rebalance: fc.record({ threshold: fc.constantFrom(1, 1, 3), maxMoves: fc.constantFrom(1, 3, '100%') }),
    rollout: optional(
      fc.record({ canary: optional(fc.record({ percent: fc.nat(100), maxPods: fc.constant(2) })) }),
    ),
    maintenance: fc.record({
      moves: fc.array(fc.record({ shard, pod: fc.constantFrom(...names) }), { maxLength: 2 }),
    }),
    placement: fc.record({
      strategy: fc.constantFrom('LeastShards', 'LeastLoaded', 'LeastLoaded', 'RoundRobin', 'Random'),
      sticky: fc.constantFrom(false, false, false, true),
      spreadZones: fc.boolean(),
      maxShardsPerPod: optional(fc.integer({ min: 3, max: 14 })),
      weights: fc.array(fc.record({ podLabels, weight: fc.integer({ min: 1, max: 5 }) }), { maxLength: 1 }),
      pins: fc.array(
        fc.record({
          name: fc.constantFrom('p', 'q'),
          shards: fc.array(shard, { maxLength: 8 }),
          podLabels,
          dedicated: fc.boolean(),
          strict: fc.boolean(),
        }),
        { maxLength: 2 },
      ),
    }),
  });
  const member = fc.record({
    labels: fc.record({
      tier: fc.constantFrom('gold', 'silver', 'tin', 'tin'),
      'topology.kubernetes.io/zone': fc.constantFrom('x', 'y', 'z'),
    }),
    newestRevision: fc.constantFrom(true, true, true, false),
    standing: fc.constantFrom(
      {},
      {},
      {},
      {},
      DRAINED,
      { state: 'Cordoned' },
      { state: 'NotReady', role: 'keep' },
    ),
  });
  const world = fc.record({
    spec,
    members: fc.array(member, { minLength: 1, maxLength: 6 }),
    owners: fc.array(fc.nat(7), { minLength: 24, maxLength: 24 }),
    loads: fc.array(
      fc.nat(30).map((root) => root ** 3),
      { minLength: 24, maxLength: 24 },
    ),
    saturated: fc.uniqueArray(shard, { maxLength: 3 }),
    slowness: fc.infiniteStream(fc.constantFrom(false, false, true)),
  });

  fc.assert(
    fc.property(world, ({ spec, members, owners, loads, saturated, slowness }) => {
      const layout = new Layout({ shards: 24, ...JSON.parse(JSON.stringify(spec)) }, {});
      members.forEach(({ standing, ...fields }, index) =>
        layout.add(names[index], {
          ...fields,
          ...standing,
          shards: range(24).filter((each) => owners[each] === index),
        }),
      );
      const newPods = members.filter(({ newestRevision }) => newestRevision).length;
      const { maxMoves } = spec.rebalance;
      Object.assign(layout, {
        loads,
        saturated: spec.shareable ? saturated : [],
        newPods: newPods > 0 && newPods < members.length ? newPods : undefined,
        budget: maxMoves === '100%' ? 24 : maxMoves,
      });
      const ownedAtFirst = sum(Object.values(layout.counts));
      layout.settle(() => slowness.next().value);
      expect(layout.last.even).toBe(true);
      expect(letters(layout).replaceAll('.', '').length).toBeGreaterThanOrEqual(ownedAtFirst);

      const able = layout.members.filter(({ role }) => role !== 'keep');
      if (layout.unmet.length > 0 || !able.some(({ role }) => role === 'receive')) return;
      expect(letters(layout)).not.toContain('.');
      const { pins, maxShardsPerPod = 24 } = spec.placement;
      const moved = spec.maintenance.moves.map((move) => move.shard);
      for (const { shard, pod } of spec.maintenance.moves)
        expect(
          layout.holdersOf(shard).some((holder) => holder === pod || layout[holder].role === 'keep'),
        ).toBe(true);
      for (const { shards, labels, state } of able) {
        expect(shards.length).toBeLessThanOrEqual(state === 'Drained' ? 0 : maxShardsPerPod);
        const isDedicated = pins.some((pin) => pin.dedicated && pin.podLabels.tier === labels.tier);
        for (const each of shards.filter((each) => !moved.includes(each))) {
          const pin = pins.find((pin) => pin.shards.includes(each));
          expect(pin ? pin.podLabels.tier === labels.tier : !isDedicated).toBe(true);
        }
      }
    }),
    { numRuns: Number(process.env.PLACEMENT_RUNS ?? caseCount(200, 1000)) },
  );
});
