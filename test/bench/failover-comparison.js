// How long a frozen pod's keys go unanswered, beside a frozen node of Restate. It prints its rows as JSON.
import './resolve.js';

const { LEASES, SHARD_SETS } = await import('../../kube/resources.js');
const { sleep } = await import('../../runtime/waiting.js');
const { call, until } = await import('../support/http.js');
const { Scope } = await import('../support/processes.js');
const { printRows } = await import('./loopback-only.js');
const { figure, figureRow, interleaved, limitRow, ratioRow, times } = await import('./measure.js');
const { startRestate } = await import('./restate.js');
const { newSet, startNginx, startRealPlane } = await import('./tools.js');

const LEASE_SECONDS = 3;
const ROUNDS = 6;
const KEYS = Array.from({ length: 24 }, (_, index) => `key${index}`);
const JSON_BODY = { headers: { 'content-type': 'application/json' } };
const TRY_EVERY_MS = 100;
const TRY_FOR_MS = 1000;
/** Some of Restate's keys can take longer, and count as this. */
const GIVE_UP_SECONDS = 15;
/** Eight renewals at the default lease. */
const COUNT_WRITES_SECONDS = 30;
/** A new cluster needs a while to spread its partitions and their copies. */
const RESTATE_SETTLE_MS = 10_000;
/** A node may lead no partition, and then the next one is tried. */
const RESTATE_TRIES = 3;

async function answers(url, timeoutMs) {
  const options = { ...JSON_BODY, signal: AbortSignal.timeout(timeoutMs) };
  return (await call(url, { add: 0 }, options).catch(() => ({}))).status === 200;
}

/**
 * The seconds until each key has had an answer. Its tries overlap, so that neither one that is stuck at the frozen
 * process nor a client's timeout is what gets measured.
 */
async function secondsUntilAnswered(urlOf) {
  const [startedAtMs, answered] = [performance.now(), new Map()];
  const seconds = () => (performance.now() - startedAtMs) / 1000;
  const attempt = async (key) => {
    if ((await answers(urlOf(key), TRY_FOR_MS)) && !answered.has(key)) answered.set(key, seconds());
  };
  while (answered.size < KEYS.length && seconds() < GIVE_UP_SECONDS) {
    for (const key of KEYS) if (!answered.has(key)) void attempt(key);
    await sleep(TRY_EVERY_MS);
  }
  return KEYS.map((key) => answered.get(key) ?? GIVE_UP_SECONDS);
}

/** Freezes the process at a random moment of its renewals. Resolves to the first and the last of the keys that waited, if any did. */
async function timeFreeze(victim, urlOf, alongside = () => undefined) {
  await Promise.all(KEYS.map(urlOf).map((url) => until(`an answer at ${url}`, () => answers(url, 10_000))));
  await sleep(500 + Math.random() * 3000);
  victim.signal('SIGSTOP');
  alongside();
  const waits = (await secondsUntilAnswered(urlOf)).filter((seconds) => seconds > 1);
  victim.signal('SIGCONT');
  return waits.length > 0 ? { first: Math.min(...waits), last: Math.max(...waits) } : undefined;
}

/** Three pods, and two operators with the chart's settings. */
async function startSet(scope, plane, app, spec) {
  const set = await newSet(scope, plane);
  set.addOperator = () => set.startOperator([`--namespace=${set.namespace}`]);
  await Promise.all([
    ...['a', 'b', 'c'].map((name) => set.addPod(name, { flags: [`--app-port=${app.port}`] })),
    times(2, set.addOperator),
  ]);
  await set.create({ shards: 256, ...spec });
  await set.converged();
  return set;
}

/** As the API server's watches show them: the members' Leases, the leader's, and the status. */
async function writesPerSecond({ client, namespace }) {
  let writes = 0;
  const count = async (resource) => {
    const { resourceVersion } = (await client.list(resource, { namespace })).metadata;
    await client.watch(
      resource,
      { namespace },
      { resourceVersion, timeoutSeconds: COUNT_WRITES_SECONDS },
      ({ type }) => {
        if (type !== 'BOOKMARK') writes++;
      },
    );
  };
  await Promise.all([LEASES, SHARD_SETS].map(count));
  return writes / COUNT_WRITES_SECONDS;
}

/** Returns a round in which a pod is frozen, and the leader gets `leaderSignal` with it. */
function roundsOn(set) {
  let turn = 0;
  return async (leaderSignal) => {
    const pods = [...set.pods.values()];
    const [victim, entry] = [pods[turn % 3], pods[++turn % 3]];
    const leader = await set.leader();
    const seconds = await timeFreeze(
      victim.sidecar,
      (key) => `${entry.url}/v1/route/${key}/`,
      () => leaderSignal && leader.signal(leaderSignal),
    );
    if (seconds === undefined) throw new Error(`${victim.name} had none of the keys`);
    if (leaderSignal === 'SIGKILL') await set.addOperator();
    else leader.signal('SIGCONT');
    await until('the pod to join again', async () => (await set.status()).members.length === 3);
    await set.converged();
    return seconds.last;
  };
}

/** Each round has a new cluster: one whose node was frozen shortly before takes several times as long. */
function roundsOnRestate() {
  let turn = 0;
  return async () => {
    for (let tries = 0; tries < RESTATE_TRIES; tries++) {
      const scope = new Scope();
      try {
        const { servers, entries } = await startRestate(scope);
        await sleep(RESTATE_SETTLE_MS);
        const seconds = await timeFreeze(servers[turn % servers.length], entries[++turn % servers.length]);
        if (seconds !== undefined) return seconds;
      } finally {
        await scope.close();
      }
    }
    throw new Error('no node of Restate had any of the keys');
  };
}

/** A limit that every round must meet. */
const everyRoundRow = (what, rounds, limit) => ({
  ...limitRow(what, rounds, ' s', limit),
  isMet: Math.max(...rounds) < limit,
});

async function compare(scope) {
  const [plane, app] = await Promise.all([startRealPlane(scope), startNginx(scope)]);
  const set = await startSet(scope, plane, app, { failover: { leaseSeconds: LEASE_SECONDS } });
  const usual = await startSet(scope, plane, app, {});
  const [writes, usualWrites] = await Promise.all([set, usual].map(writesPerSecond));
  await usual.scope.close();

  const round = roundsOn(set);
  let leadersLost = 0;
  const { alone, withLeader, theirs } = await interleaved(
    {
      alone: () => round(),
      withLeader: () => round(leadersLost++ % 2 === 0 ? 'SIGSTOP' : 'SIGKILL'),
      theirs: roundsOnRestate(),
    },
    ROUNDS,
    0,
  );
  const [frozen, killed] = [0, 1].map((parity) => withLeader.filter((_, index) => index % 2 === parity));
  const what = `all of a frozen pod's keys answer again, at a lease of ${LEASE_SECONDS} s`;
  return [
    {
      ...ratioRow(what, alone, ["Restate's first key", theirs.map(({ first }) => first)], ' s', {}),
      target: '< 3.5 s',
      isMet: Math.max(...alone) < 3.5,
    },
    ratioRow(
      'the same',
      alone,
      [`its last key, cut off at ${GIVE_UP_SECONDS} s`, theirs.map(({ last }) => last)],
      ' s',
      {},
    ),
    everyRoundRow('the leading operator is frozen with it', frozen, 8),
    everyRoundRow('the leading operator is killed with it', killed, 8),
    {
      ...figureRow('API writes of three pods and their operators, at rest', `${figure(writes)}/s`),
      baseline: `the default lease: ${figure(usualWrites)}/s`,
      ratio: `${figure(writes / usualWrites)}×`,
    },
  ];
}

await printRows(compare);
