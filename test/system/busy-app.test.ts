import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { call, metric } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);

const PROGRAMS = join(import.meta.dirname, 'programs');
const HTTP_SERVER = ['python3', '-B', join(PROGRAMS, 'serial_app.py')];
// It binds to PORT on every address unless it is told otherwise.
const GUNICORN = [
  'sh',
  '-c',
  'exec gunicorn --bind "127.0.0.1:$PORT" --backlog 5 --chdir "$0" serial_app:app',
  PROGRAMS,
];

/** Pod a runs the app. The lease outlasts the test, so only the probe can move a shard. */
async function serialApp(command, flags) {
  const set = await context.newSet();
  const env = { PYTHONDONTWRITEBYTECODE: '1' };
  const [a, b] = await Promise.all([
    set.addPod('a', { command, env, flags }),
    set.addPod('b'),
    set.startOperator(),
  ]);
  // Killing gunicorn's master would leave its worker behind.
  if (command === GUNICORN) set.scope.defer(() => a.app.end('SIGQUIT'));
  await set.create({ shards: 2, failover: { leaseSeconds: 300 } });
  await set.converged();
  const key = await set.keyOn(a);
  return { set, a, b, route: (path) => call(`${a.url}/v1/route/${key}${path}`) };
}

/** How many connections wait for the app to accept them. */
function backlogOf({ appPort }) {
  const port = appPort.toString(16).toUpperCase().padStart(4, '0');
  const listener = new RegExp(`:${port} 0+:0000 0A \\w+:(\\w+)`).exec(readFileSync('/proc/net/tcp', 'utf8'));
  return parseInt(listener[1], 16);
}

/** The answer, and the longest backlog while it was awaited. */
async function watchingBacklog(pod, answering) {
  let backlog = 0;
  const timer = setInterval(() => (backlog = Math.max(backlog, backlogOf(pod))), 100);
  const answer = await answering.finally(() => clearInterval(timer));
  return { ...answer, backlog };
}

async function fillBacklog(set, pod) {
  await expect.poll(() => pod.app.stdout).toContain('began work');
  for (let count = 0; count < 8; count++) {
    const socket = connect(pod.appPort, '127.0.0.1').on('error', () => undefined);
    socket.end('GET /health HTTP/1.0\r\n\r\n').resume();
    set.scope.defer(() => socket.destroy());
  }
  await expect.poll(() => backlogOf(pod)).toBe(6);
}

function busyAppsWith(flags) {
  test.each([
    ['HTTPServer', HTTP_SERVER],
    ["gunicorn's sync worker", GUNICORN],
  ])('%s keeps its shard and its backlog through a long call', async (_, command) => {
    const { a, route } = await serialApp(command, flags);
    const held = await a.heldShards();
    expect(await watchingBacklog(a, route('/work/10'))).toMatchObject({ body: 'done', backlog: 1 });
    expect((await route('/work/0')).body).toBe('done');
    expect(await a.heldShards()).toEqual(held);
  });

  test('an app whose backlog is full of calls keeps its shard', async () => {
    const { set, a, route } = await serialApp(HTTP_SERVER, flags);
    const held = await a.heldShards();
    const [answer] = await Promise.all([route('/work/8'), fillBacklog(set, a)]);
    expect(answer.body).toBe('done');
    expect(await a.heldShards()).toEqual(held);
  });

  test('an app that streams is busy for as long as it sends', async () => {
    const { a, route } = await serialApp(HTTP_SERVER, [...flags, '--app-busy-seconds=3']);
    expect(await watchingBacklog(a, route('/stream/9'))).toMatchObject({
      body: `${'.'.repeat(36)}done`,
      backlog: 1,
    });
  });

  test.each(['its probe waits', 'its backlog is full'])('a crash is seen while %s', async (when) => {
    const { set, a, b, route } = await serialApp(HTTP_SERVER, [...flags, '--app-busy-seconds=3600']);
    const answering = route('/work/3600');
    if (when === 'its backlog is full') await fillBacklog(set, a);
    else await expect.poll(() => a.app.stdout.includes('began work') && backlogOf(a)).toBe(1);
    await a.app.end();
    await set.converged([b]);
    expect((await answering).status).toBe(502);
  });

  test('an app that freezes in a call loses its shard until it thaws', async () => {
    const { set, a, b, route } = await serialApp(HTTP_SERVER, [...flags, '--call-timeout-seconds=3']);
    const answering = route('/work/2');
    await expect.poll(() => a.app.stdout).toContain('began work');
    a.app.signal('SIGSTOP');
    await Promise.all([set.converged([b]), answering]);
    a.app.signal('SIGCONT');
    await set.converged();
  });
}

describe('with a TCP probe', () => busyAppsWith([]));
describe('with a health path', { tags: 'long' }, () => busyAppsWith(['--app-health-path=/health']));

test('with a health path, an app that freezes with no call is not taken for busy', async () => {
  const flags = ['--app-health-path=/health', '--app-busy-seconds=3600'];
  const { set, a, b } = await serialApp(HTTP_SERVER, flags);
  a.app.signal('SIGSTOP');
  await set.converged([b]);
  expect(await metric(a.peerUrl, 'shardset_sidecar_app_up')).toBe(0);
  expect(backlogOf(a)).toBe(3);
  a.app.signal('SIGCONT');
  await set.converged();
});
