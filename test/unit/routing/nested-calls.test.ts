import { expect, test } from 'vitest';
import { formatLink } from '../../../core/routing/chain.js';
import { World } from '../protocol/world.js';

const typesOf = ({ events }) =>
  events.filter(({ shard }) => shard === 7).map(({ type, reason }) => reason ?? type);
const link = (shard, key = 'k') => formatLink('id', { shard, key });

/** Pod a is leaving, and has just shut shard 7, with 30 s left if it has work. Pod b keeps shards 0 to 3. */
function releasing(prepare) {
  const world = new World({ handoff: { timeoutSeconds: 150 } }, ['b', 'a']);
  world.editSpec({
    maintenance: { moves: [0, 1, 2, 3, 4, 5, 6, 7].map((shard) => ({ shard, pod: shard < 4 ? 'b' : 'a' })) },
  });
  world.runUntil(() => world.actors === 'bbbbaaaa');
  const { member } = world.a;
  const now = () => world.a.clockMs;
  const prepared = prepare(member, now);
  member.drain('requested', now());
  world.runUntil(() => !member.keeps(7, now()), 150_000);
  const enter = (kind, ...chain) => member.admit(7, now(), { kind, chain });
  const admits = (...call) => {
    const admitted = enter(...call);
    admitted?.end(now());
    return admitted !== undefined;
  };
  return { world, member, now, prepared, enter, admits };
}
const withCall = (member, now) => member.admit(7, now());

test('a releasing shard admits the calls of a call in flight, and at first no others', () => {
  const { admits } = releasing(withCall);
  expect({ own: admits('plain', link(7), link(0)), stranger: admits('plain', link(0)) }).toEqual({
    own: true,
    stranger: false,
  });
});

test('a probe gets the calls of the handler that it came through admitted, for a while', () => {
  const { world, member, now, admits } = releasing(withCall);
  world.run(11_000);
  admits('probe', link(0), link(1, 'idle'));
  admits('probe', link(7), link(1, 'busy'));
  expect({ busy: admits('message', link(1, 'busy')), idle: admits('message', link(1, 'idle')) }).toEqual({
    busy: true,
    idle: false,
  });
  world.run(2000);
  expect({ isHeld: member.holds(7, now()), busy: admits('message', link(1, 'busy')) }).toEqual({
    isHeld: true,
    busy: false,
  });
});

test("the flush of one releasing shard gets into another, whose call in flight may be waiting for that flush's shard", () => {
  const { world, member, now, prepared, admits } = releasing((member, now) => {
    member.app.attach();
    return [7, 6, 5].map((shard) => member.admit(shard, now()));
  });
  prepared[1].end(now());
  world.run(11_000);
  const handlerOf = (shard) => formatLink('id', { shard });
  expect(member.holds(6, now())).toBe(true);
  expect({ asked: admits('message', handlerOf(6)), notYet: admits('message', handlerOf(5)) }).toEqual({
    asked: true,
    notYet: false,
  });
});

test('a stalled call lets any nested call in, but slow calls that got in so do not keep that up', () => {
  const { world, now, prepared, enter, admits } = releasing(withCall);
  world.run(2000);
  const late = enter('plain', link(0));
  prepared.end(now());
  world.run(1500);
  expect({ wasAdmitted: late !== undefined, whileSlow: admits('plain', link(0)) }).toEqual({
    wasAdmitted: true,
    whileSlow: false,
  });
  world.run(2000);
  expect(admits('plain', link(0))).toBe(true);
  world.run(5000);
  expect(admits('plain', link(0))).toBe(false);
});

test('once the app has been asked to let go, only an SDK message gets in, and the release waits for it', () => {
  const { world, member, now, enter, admits } = releasing((member) => member.app.attach());
  expect(admits('plain', link(7))).toBe(false);
  const message = enter('message', link(7));
  member.confirmReleased(7, undefined);
  expect({ another: admits('message', link(7)), types: typesOf(world.a) }).toEqual({
    another: false,
    types: ['acquired', 'releasing'],
  });
  message.end(now());
  expect(typesOf(world.a).at(-1)).toBe('released');
});

test("a shard handler's messages get in only once the app has been asked to let go", () => {
  const { now, prepared, admits } = releasing((member, now) => {
    member.app.attach();
    return withCall(member, now);
  });
  const handlerOf = (shard) => formatLink('id', { shard });
  const before = admits('message', handlerOf(7));
  prepared.end(now());
  expect({
    before,
    after: admits('message', handlerOf(7)),
    ofKeptShard: admits('message', handlerOf(0)),
    ofOtherCall: admits('message', link(6)),
  }).toEqual({
    before: false,
    after: true,
    ofKeptShard: false,
    ofOtherCall: false,
  });
});

test('each named stream is waited for, first until it is idle and then until it has let go', () => {
  const { world, member, now } = releasing(({ app }) =>
    ['one', 'two', undefined].forEach((name) => app.attach(name)),
  );
  const grant = world.a.events.find(({ type, shard }) => type === 'closing' && shard === 7);
  const after = (step) => {
    step();
    world.run(1000);
    return typesOf(world.a).at(-1);
  };
  expect({
    oneIdle: after(() => member.confirmIdle(grant, 'one', now())),
    bothIdle: after(() => member.confirmIdle(grant, 'two', now())),
    unnamed: after(() => member.confirmReleased(7, grant.epoch, undefined, now())),
    one: after(() => member.confirmReleased(7, grant.epoch, 'one', now())),
    two: after(() => member.confirmReleased(7, grant.epoch, 'two', now())),
  }).toEqual({
    oneIdle: 'closing',
    bothIdle: 'releasing',
    unnamed: 'releasing',
    one: 'releasing',
    two: 'released',
  });
});

test('a named stream is asked again whether it is idle once the routed calls have ended', () => {
  const { world, member, now, prepared } = releasing((member, now) => {
    member.app.attach('one');
    return withCall(member, now);
  });
  const grant = world.a.events.find(({ type, shard }) => type === 'closing' && shard === 7);
  member.confirmIdle(grant, 'one', now());
  prepared.end(now());
  expect(typesOf(world.a)).toEqual(['acquired', 'closing', 'closing']);
  member.confirmIdle(grant, 'one', now());
  expect(typesOf(world.a).at(-1)).toBe('releasing');
});

test("what a named stream was promised outlasts the stream, whatever another's word", () => {
  const { world, member, now } = releasing(({ app }) => ['one', 'two'].forEach((name) => app.attach(name)));
  const grant = world.a.events.find(({ type, shard }) => type === 'closing' && shard === 7);
  member.app.detach('two', now() + member.promise('streamedUntilMs', now()));
  member.confirmIdle(grant, 'one', now());
  member.confirmReleased(7, grant.epoch, 'one', now());
  const tookMs = world.runUntil(() => typesOf(world.a).at(-1) === 'released');
  expect(tookMs >= 2000 && tookMs < 2500).toBe(true);
});
