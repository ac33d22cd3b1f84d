// With DRILL=1 these run at the default settings and full length. They print times, and never judge them.
import { setTimeout as holdFor } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { pollUntil } from '../../runtime/waiting.js';
import { Random } from '../sim/random.js';
import { metric, until } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ExampleService } from './example-service.js';

const { leaseSeconds, outageMs, etcdOutageMs, flappingMs, rounds } = process.env.DRILL
  ? { leaseSeconds: 15, outageMs: 300_000, etcdOutageMs: 60_000, flappingMs: 180_000, rounds: 5 }
  : { leaseSeconds: 6, outageMs: 18_000, etcdOutageMs: 12_000, flappingMs: 24_000, rounds: 1 };
const LIMIT_MS = outageMs + 240_000;
const LOAD = { callers: 8 };
/** For the faults that faults.test.ts, scenarios.test.ts or the simulator also has. */
const AT_LENGTH = { timeout: 2 * LIMIT_MS, tags: 'long' };

const context = useControlPlane(startControlPlane);
let service, set;

beforeAll(async () => {
  service = await ExampleService.start(context, {
    pods: 3,
    operators: 2,
    operatorFlags: [`--leader-lease-seconds=${leaseSeconds}`],
    spec: {
      failover: { leaseSeconds },
      rebalance: process.env.DRILL ? {} : { intervalSeconds: 1, maxMoves: '100%' },
    },
  });
  ({ set } = service);
  await untilOperatorHasJudged();
});

/** Long enough for a leader to be elected, and to fail over anyone that it was going to. */
async function untilOperatorHasJudged() {
  const renewals = () =>
    metric(service.pods[0].peerUrl, 'shardset_sidecar_lease_renewals_total{result="ok"}');
  const leaders = async () => {
    const running = set.operators.filter(({ alive }) => alive);
    return Promise.all(running.map(({ url }) => metric(url, 'shardset_operator_leader')));
  };
  await until('a leader', async () => (await leaders()).includes(1));
  const target = (await renewals()) + 6;
  await until('renewals', async () => (await renewals()) >= target);
}

/** `begin` comes before the load, so that no call has yet introduced one sidecar to another. */
async function expectUnnoticed(name, begin, end) {
  const [{ lastEpoch }, losses] = [await set.status(), await service.losses()];
  await begin();
  const loads = [
    service.startLoad(`${name}-gateway`, LOAD),
    service.startLoad(`${name}-member`, { ...LOAD, through: service.pods[0] }),
  ];
  await Promise.all(loads.map((load) => load.goesOn()));
  await end();
  await untilOperatorHasJudged();
  await Promise.all(loads.map((load) => load.stopAndVerify()));
  await set.converged();
  expect((await set.status()).lastEpoch).toEqual(lastEpoch);
  expect(await service.losses()).toEqual(losses);
}

/** Prints how long the others took to act for all shards after each fault. */
async function timeTakeovers(name, strike, mend) {
  const load = service.startLoad(name, { ...LOAD, repeatsUnknown: true });
  const tookMs = [];
  for (let round = 0; round < rounds; round++) {
    await load.goesOn();
    const victim = service.pods[round % service.pods.length];
    const struckAtMs = performance.now();
    await strike(victim);
    await service.takenOverBy(service.pods.filter((pod) => pod !== victim));
    tookMs.push(Math.round(performance.now() - struckAtMs));
    await mend(victim);
    await pollUntil(async () => (await victim.heldShards()).length >= 85, LIMIT_MS);
    await set.converged();
  }
  console.log(`${name}: taken over in ${tookMs.join(', ')} ms`);
  await load.stopAndVerify();
}

test('an API server outage fails no request and moves no shard', { timeout: LIMIT_MS }, () =>
  expectUnnoticed('outage', context.plane.stopApiServer, () =>
    holdFor(outageMs).then(context.plane.startApiServer),
  ),
);

test('nor does an etcd outage', AT_LENGTH, () =>
  expectUnnoticed('etcd', context.plane.stopEtcd, () => holdFor(etcdOutageMs).then(context.plane.startEtcd)),
);

test('nor does an API server that flaps', AT_LENGTH, () => {
  const random = new Random(1);
  const flap = async () => {
    for (const endMs = performance.now() + flappingMs; performance.now() < endMs;) {
      const fault = random.pick(['stall', 'refuse']);
      service.everyLink((link) => link[fault]());
      await holdFor(random.fraction() ** 2 * 1200 * leaseSeconds);
      service.everyLink((link) => link.heal());
      await holdFor(random.fraction() ** 2 * 500 * leaseSeconds);
    }
  };
  return expectUnnoticed('flapping', () => undefined, flap);
});

test("nor does the leader's crash", AT_LENGTH, async () => {
  const [{ leader }, crashing] = [await set.status(), await set.leader()];
  await expectUnnoticed(
    'leader-crash',
    () => undefined,
    () => crashing.end(),
  );
  expect((await set.status()).leader.term).toBeGreaterThan(leader.term);
});

test("a crashed app's shards are taken over", AT_LENGTH, () =>
  timeTakeovers(
    'app-crash',
    (pod) => pod.app.end(),
    (pod) => pod.startApp(),
  ),
);

test("a lost node's shards are taken over", AT_LENGTH, () =>
  timeTakeovers(
    'lost-node',
    (pod) => pod.sidecar.end().then(() => pod.app.end()),
    (pod) => pod.startSidecar().then(() => pod.startApp()),
  ),
);

test('a member that is cut off alone gets no vouch, and has stopped when its shards move', async () => {
  const [victim, ...others] = service.pods;
  const asks = (result) => metric(victim.peerUrl, `shardset_sidecar_witness_asks_total{result="${result}"}`);
  const [vouched, refused] = [await asks('vouched'), await asks('not_vouched')];
  victim.link.stall();
  await service.takenOverBy(others);
  expect(await victim.heldShards()).toEqual([]);
  expect(await asks('vouched')).toEqual(vouched);
  expect(await asks('not_vouched')).toBeGreaterThan(refused);
  victim.link.heal();
  await pollUntil(async () => (await victim.heldShards()).length >= 85, 120_000);
  await set.converged();
});

test('when most witnesses die together a condition says so, and its way out works', async () => {
  const [survivor, ...victims] = service.pods;
  await Promise.all(victims.map(({ sidecar }) => sidecar.end()));
  await expect.poll(async () => (await set.condition('Ready')).reason).toBe('WitnessesLost');
  await untilOperatorHasJudged();
  expect((await survivor.heldShards()).length).toBeLessThan(87);
  const [annotation] = /\S+$/.exec((await set.condition('Witnessed')).message);
  await context.plane.kubectl(['-n', set.namespace, 'annotate', 'shardset', 'counter', annotation]);
  await service.takenOverBy([survivor]);
});
