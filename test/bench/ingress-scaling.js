// 3 pods become 5 and then 2, under load. Both contenders have the same app, and the same nginx in front, which is
// reloaded at each change and tries nothing twice. Ours deals to the doors in turn. The baseline hashes to the apps.
//
// A pod serves a key from a request's arrival to its answer, and from a WebSocket's opening to the last message that
// the app got on it. A key is served by two pods at once if such spans of two pods overlap, by the apps' own records.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { startEmbedded } from '../support/embedded.js';
import { Nginx, PASS_HTTP } from '../support/nginx.js';
import { Scope } from '../support/processes.js';
import { figure, interleaved, ratioRow, spread } from './measure.js';
import { newSet, programPath, readWrk, startProgram, wrk, wrkCommand } from './tools.js';

const [FIRST, ADDED, REMOVED] = [
  ['a', 'b', 'c'],
  ['d', 'e'],
  ['b', 'c', 'e'],
];
const KEYS = 1000;
/** One for each of the first keys. */
const WEBSOCKETS = 100;
const MESSAGE_EVERY_MS = 100;
/** Long enough for either contender's change, so that both are measured for the same time. */
const PHASE_SECONDS = 10;
const WARM_UP_SECONDS = 5;
const BASELINE = 'nginx hash';

const POST_TO_EACH_KEY = `
  local requests, last = {}, 0
  function init() for key = 1, ${KEYS} do requests[key] = wrk.format("POST", "/rooms/key" .. key, {}, "x") end end
  function request() last = last % ${KEYS} + 1; return requests[last] end`;

async function withDoors(scope, ingress) {
  const set = await newSet(scope, await startEmbedded(scope));
  await Promise.all([set.create({ shards: 256, ingress }), set.startOperator()]);
  const options = { command: [process.execPath, programPath('recording-app')], env: { RECORDS: scope.dir } };
  return {
    async add(name) {
      const pod = await set.addPod(name, options);
      return { port: pod.ingressPort, app: pod.app, remove: () => pod.terminate() };
    },
    settled: () => set.converged(),
  };
}

function withHash(scope) {
  return {
    balance: 'hash $uri consistent;',
    async add(name) {
      const app = await startProgram(scope, 'recording-app', { RECORDS: scope.dir, POD_NAME: name });
      return { port: app.port, app, remove: () => app.end('SIGTERM') };
    },
    settled: () => undefined,
  };
}

/** Talks on a WebSocket, and opens another whenever it closes, as a browser's client would. */
async function keepTalking(url, signal) {
  let socket;
  while (!signal.aborted) {
    if (!socket || socket.readyState === WebSocket.CLOSED)
      socket = new WebSocket(url).on('error', () => undefined);
    if (socket.readyState === WebSocket.OPEN) socket.send('x');
    await pause(MESSAGE_EVERY_MS);
  }
  socket.terminate();
}

function countServedAtOnce(spans) {
  const [lastEnds, shared] = [new Map(), new Set()];
  for (const { key, pod, fromMs, toMs } of spans.toSorted((a, b) => a.fromMs - b.fromMs)) {
    const ends = lastEnds.get(key) ?? lastEnds.set(key, new Map()).get(key);
    for (const [other, endMs] of ends) if (other !== pod && endMs > fromMs) shared.add(key);
    ends.set(pod, Math.max(toMs, ends.get(pod) ?? 0));
  }
  return shared.size;
}

function readSpans(scope, pod) {
  const spans = JSON.parse(readFileSync(join(scope.dir, pod), 'utf8')).filter(({ key }) => key);
  if (spans.length === 0) throw new Error(`pod ${pod} served no key`);
  return spans.map((span) => ({ ...span, pod }));
}

async function scale(scope, { add, settled, balance }) {
  const pods = new Map();
  const addAll = (names) => Promise.all(names.map(async (name) => pods.set(name, await add(name))));
  const portsOf = (names) => names.map((name) => pods.get(name).port);
  const all = [...FIRST, ...ADDED];
  const kept = all.filter((name) => !REMOVED.includes(name));
  await addAll(FIRST);
  await settled();
  const nginx = await new Nginx(scope, { location: PASS_HTTP, balance, canReload: true }).start(
    portsOf(FIRST),
  );

  const talking = new AbortController();
  scope.defer(() => talking.abort());
  const talkers = Array.from({ length: WEBSOCKETS }, (_, index) =>
    keepTalking(`${nginx.url}/rooms/key${index + 1}`, talking.signal),
  );
  await wrk(scope, nginx.url, { seconds: WARM_UP_SECONDS, lua: POST_TO_EACH_KEY });
  const load = scope.spawn(wrkCommand(scope, nginx.url, { seconds: 600, lua: POST_TO_EACH_KEY }));
  const grow = async () => {
    await addAll(ADDED);
    await nginx.reload(portsOf(all));
  };
  const shrink = async () => {
    await nginx.reload(portsOf(kept));
    await Promise.all(REMOVED.map((name) => pods.get(name).remove()));
  };
  await pause(PHASE_SECONDS * 1000);
  for (const change of [grow, shrink])
    await Promise.all([change().then(settled), pause(PHASE_SECONDS * 1000)]);
  await load.end('SIGINT');
  talking.abort();
  await Promise.all(talkers);

  for (const name of kept) await pods.get(name).app.end('SIGTERM');
  return { ...readWrk(load), servedAtOnce: countServedAtOnce(all.flatMap((pod) => readSpans(scope, pod))) };
}

/** Each round has pods of its own. */
const round = (start) => async () => {
  const scope = new Scope();
  try {
    return await scale(scope, await start(scope));
  } finally {
    await scope.close();
  }
};

export async function measureScaling(ingress) {
  const { ours, baseline } = await interleaved(
    { ours: round((scope) => withDoors(scope, ingress)), baseline: round(withHash) },
    3,
    0,
  );
  const each = (rounds, field) => rounds.map((result) => result[field]);
  const countRow = (what, field, mustBeNone) => ({
    what: `3 to 5 to 2 pods: ${what}`,
    ours: spread(each(ours, field)),
    baseline: `${BASELINE}: ${spread(each(baseline, field))}`,
    ratio: '',
    target: mustBeNone ? '0' : '',
    isMet: mustBeNone ? each(ours, field).every((count) => count === 0) : undefined,
  });
  return [
    ratioRow('3 to 5 to 2 pods: requests', each(ours, 'rate'), [BASELINE, each(baseline, 'rate')], '/s', {}),
    countRow('error responses', 'errorResponses', true),
    // A reload closes nginx's idle connections, whatever is behind it.
    countRow('requests that nginx left unanswered', 'socketErrors', false),
    countRow(`keys on two pods at once, of ${figure(KEYS)}`, 'servedAtOnce', true),
  ];
}
