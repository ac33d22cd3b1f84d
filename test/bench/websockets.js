// Idle WebSockets through sidecars that run as in the image, against the chart's default memory limit.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { parse } from 'yaml';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { ROOT } from '../support/processes.js';
import { figure, figureRow, limitRow, times } from './measure.js';
import { newSet, peakRssMiB, rssMiB, startProgram } from './tools.js';

const TARGET = 10_000;
const IDLE_SECONDS = Number(process.env.BENCH_IDLE_SECONDS ?? 30);
/** Few enough to fit a listen backlog. */
const OPENING_AT_ONCE = 100;
const OTHER_FILES = 100;

function chartLimitMiB() {
  const { memory } = parse(readFileSync(join(ROOT, 'helm/values.yaml'), 'utf8')).sidecar.resources.limits;
  if (!/^\d+Mi$/.test(memory)) throw new Error(`the chart's memory limit is not in Mi: ${memory}`);
  return parseInt(memory);
}

/** A sidecar has the same limit on open files as this process. Over a link, it needs one for each socket and not two. */
function socketsThatFit(isThroughPeer) {
  const [, files] = /Max open files +(\d+)/.exec(readFileSync('/proc/self/limits', 'utf8'));
  return Math.floor((files - OTHER_FILES) / (isThroughPeer ? 1 : 2));
}

/** Returns those that opened, and logs why the others did not. */
async function openSockets(urls) {
  const [sockets, causes, unopened] = [[], new Set(), urls.values()];
  await times(OPENING_AT_ONCE, async () => {
    for (const url of unopened) {
      const socket = new WebSocket(url, { handshakeTimeout: 60_000 }).on('error', () => undefined);
      await once(socket, 'open').then(
        () => sockets.push(socket),
        ({ message }) => causes.add(message),
      );
    }
  });
  for (const cause of causes) console.error(`A WebSocket did not open: ${cause}`);
  return sockets;
}

/** All at once, which is the worst case for memory. */
async function echoOnEach(sockets) {
  const signal = AbortSignal.timeout(120_000);
  await times(sockets.length, async (index) => {
    const socket = sockets[index];
    if (socket.readyState !== WebSocket.OPEN) throw new Error('an idle WebSocket was closed');
    socket.send(`${index}`);
    const [echo] = await once(socket, 'message', { signal });
    if (`${echo}` !== `${index}`) throw new Error(`WebSocket ${index} got the echo of ${echo}`);
  });
}

async function checkPlainCall(url) {
  const { status, body } = await call(url);
  if (status !== 200) throw new Error(`a plain call got ${status}: ${JSON.stringify(body)}`);
}

/** On sidecars of its own, since a process's peak cannot be told apart afterwards. */
async function measureWay(scope, plane, isThroughPeer) {
  const set = await newSet(scope, plane);
  const app = await startProgram(set.scope, 'websocket-echo');
  const [owner, sender] = await Promise.all([
    set.addPod('owner', { flags: [`--app-port=${app.port}`] }),
    isThroughPeer && set.addProxy('sender'),
    set.startOperator(),
  ]);
  await set.create({ shards: 256 });
  await set.converged();
  const pods = isThroughPeer ? [sender, owner] : [owner];
  const urlOf = (index) => `${pods[0].url}/v1/route/key${index}/`;

  const tried = Math.min(TARGET, socketsThatFit(isThroughPeer));
  const sockets = await openSockets(Array.from({ length: tried }, (_, index) => urlOf(index)));
  await pause(IDLE_SECONDS * 1000);
  const settled = pods.map(({ sidecar }) => rssMiB(sidecar));
  for (const { url } of pods) await checkPlainCall(`${url}/v1/route/key0/`);
  await echoOnEach(sockets);
  const peaks = pods.map(({ sidecar }) => peakRssMiB(sidecar));
  for (const socket of sockets) socket.terminate();
  await set.scope.close();

  const note = tried < TARGET ? ` of the ${figure(tried)} that ulimit -n allows` : '';
  return [
    {
      ...figureRow(
        `idle WebSockets, ${isThroughPeer ? "a peer's keys" : 'local keys'}`,
        figure(sockets.length) + note,
      ),
      target: figure(TARGET),
      isMet: sockets.length === TARGET,
    },
    ...pods.flatMap(({ name }, index) => [
      limitRow(`the ${name}'s memory, after ${IDLE_SECONDS} s`, [settled[index]], ' MiB', chartLimitMiB()),
      limitRow(`the ${name}'s memory, at its peak`, [peaks[index]], ' MiB', chartLimitMiB()),
    ]),
  ];
}

export async function measure(scope) {
  const plane = await startEmbedded(scope);
  return [...(await measureWay(scope, plane, false)), ...(await measureWay(scope, plane, true))];
}
