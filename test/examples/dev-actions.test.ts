import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { request } from 'undici';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { plainAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { PODS, SHARD_SETS } from '../../kube/resources.js';
import { sleep } from '../../runtime/waiting.js';
import { startDev } from '../support/dev.js';
import { call, serverSentEvents } from '../support/http.js';
import { run, Scope, SHARDSET } from '../support/processes.js';

/** Files in its folder make it exit at its start, once or always, and end its streams. */
const APP = `
const { existsSync, rmSync } = require('fs');
const { FOLDER, POD_NAME, PORT } = process.env;
if (existsSync(FOLDER + '/broken')) throw new Error('a bad edit');
if (existsSync(FOLDER + '/stumble')) {
  rmSync(FOLDER + '/stumble');
  process.exit(5);
}
require('http').createServer((_, response) => {
  response.write(POD_NAME);
  const timer = setInterval(() => existsSync(FOLDER + '/finish') && response.end(' finished'), 20);
  response.on('close', () => clearInterval(timer));
}).listen(PORT, '127.0.0.1');`;

const SET = { namespace: 'default', name: 'counter' };
const scope = new Scope();
let proc, cluster, client;

const fileOf = (name) => join(scope.dir, name);
const act = (body) => call(`${cluster.ui.url}/actions`, body);
const status = async (...flags) =>
  (await run([...SHARDSET, 'status', `--kubeconfig=${cluster.kubeconfig}`, ...flags])).stdout;

/** Resolves to the answer, once the set is at rest. */
async function finish(body) {
  const answer = await act({ ...body, waitSeconds: 55 });
  expect(answer).toMatchObject({ status: 200 });
  return answer.body;
}

async function holders() {
  const { members } = (await client.get(SHARD_SETS, SET)).status;
  return members.filter(({ shards }) => shards).map(({ pod }) => pod);
}

/** A stream in each of the two shards. Each has begun, and `ends` gives what it held in all. */
async function startStreams({ url }) {
  rmSync(fileOf('finish'), { force: true });
  const keys = new Map();
  for (let key = 0; keys.size < 2; key++)
    keys.set((await call(`${url}/v1/locate?key=${key}`)).body.shard, key);
  const answers = await Promise.all([...keys.values()].map((key) => request(`${url}/v1/route/${key}/`)));
  return { ends: Promise.all(answers.map(({ body }) => body.text().catch(String))) };
}

beforeAll(async () => {
  writeFileSync(fileOf('stumble'), '');
  const flags = ['--pods=1', '--shards=2', '--no-database', '--', process.execPath, '-e', APP];
  ({ proc, cluster } = await startDev(scope, flags, { FOLDER: scope.dir }));
  client = new KubeClient(plainAccess(cluster.api.url));
  scope.defer(() => client.close());
});
afterAll(() => scope.close());

test('an app that exits once while starting is started again, and stderr names its log', async () => {
  const [{ appLog }] = cluster.pods;
  expect(appLog).toBe(join(cluster.logDir, 'counter-0.app.log'));
  expect(existsSync(appLog)).toBe(true);
  await expect.poll(() => proc.stderr).toMatch(/^counter-0\.app exited with code 5 at /m);
  expect(proc.stderr).toContain(`restarted after 1 s. Its output is in ${appLog}\n`);
});

test.each([
  [{ action: 'scale' }, 400, 'body.pods'],
  [{ action: 'scale', pods: 21 }, 400, 'body.pods'],
  [{ action: 'add', pods: 2 }, 400, 'body.pods'],
  [{ action: 'kill', frozen: true }, 400, 'body.frozen'],
  [{ action: 'roll', wait: true }, 400, 'body.wait'],
  [{ action: 'delete', pod: 'nobody' }, 404, 'no running pod'],
])('%j is refused', async (body, code, detail) => {
  expect(await act(body)).toMatchObject({ status: code, body: { detail: expect.stringContaining(detail) } });
});

test('scaling up does not wait for a postponed move, which status shows, and scaling down waits for the pods to go', async () => {
  const { pods: before } = await finish({ action: 'scale', pods: 1 });
  const [{ name }] = before;
  const { ends } = await startStreams(before[0]);
  const { pods, postponed } = await finish({ action: 'scale', pods: 2 });
  expect(pods).toHaveLength(2);
  expect(postponed).toMatch(/^[01]$/);
  const text = await status();
  expect(text).toContain('2/2 assigned, 0 moving, 1 postponed, Ready\n');
  expect(text.match(/^Postponed.*/gm)).toEqual([
    expect.stringMatching(`^Postponed: ${name} will give up shard [01] when the long work there`),
  ]);

  writeFileSync(fileOf('finish'), '');
  expect(await ends).toEqual(Array(2).fill(`${name} finished`));
  await expect.poll(holders).toHaveLength(2);
  expect(await finish({ action: 'scale', pods: 1 })).toMatchObject({ pods: [{ name }], postponed: '' });
  expect(await holders()).toEqual([name]);
  expect(await client.get(PODS, { ...SET, name: pods[1].name })).toBeNull();
});

test('a delete during a rollout leaves one pod fewer, and /state lists what is left', async () => {
  const { pods: before } = await finish({ action: 'scale', pods: 2 });
  const rolled = finish({ action: 'roll' });
  // Its successor is there, and not yet Ready.
  const stop = new AbortController();
  scope.defer(() => stop.abort());
  const states = serverSentEvents(`${cluster.ui.url}/state`, stop.signal);
  const next = async () => (await states.next()).value;
  while ((await next()).pods.length < 3);
  expect((await act({ action: 'delete', pod: before[0].name })).status).toBe(200);
  const { pods } = await rolled;
  expect(pods).toHaveLength(1);
  await expect.poll(next).toMatchObject({
    pods: [{ name: pods[0].name, frozen: false }],
    view: { counts: { assigned: 2 }, map: { step: 1, cells: [{ member: 0 }, { member: 0 }] } },
    events: expect.arrayContaining([
      expect.objectContaining({ message: expect.stringContaining('gave up') }),
    ]),
  });
  await states.return();
});

test("a rollout to an app that cannot start fails with the app's output, and leaves the old pods", async () => {
  const before = await finish({ action: 'scale', pods: 1 });
  writeFileSync(fileOf('broken'), '');
  const { status: code, body } = await act({ action: 'roll', waitSeconds: 55 });
  rmSync(fileOf('broken'));
  expect([code, body.code]).toEqual([500, 'action_failed']);
  expect(body.detail).toMatch(
    /^the rollout stopped: counter-\d\.app exited with code 1 [^]*Error: a bad edit/,
  );
  expect(await finish({ action: 'scale', pods: 1 })).toEqual(before);
});

/** The streams go on for `lateMs` after their pod was told to leave. */
async function rollUnderStreams(lateMs) {
  await client.patch(SHARD_SETS, SET, { spec: { handoff: { timeoutSeconds: 600 } } });
  const [old] = (await finish({ action: 'scale', pods: 1 })).pods;
  const { ends } = await startStreams(old);
  const rolled = call(
    `${cluster.ui.url}/actions`,
    { action: 'roll', waitSeconds: 110 },
    { signal: undefined },
  );
  const graceOfOld = async () =>
    (await client.get(PODS, { ...SET, name: old.name })).metadata.deletionGracePeriodSeconds;
  await expect.poll(graceOfOld).toBe(615);
  expect((await act({ action: 'scale', pods: 1, waitSeconds: 1 })).body).toMatchObject({
    code: 'action_failed',
    detail: `after 1 s, still waiting for ${old.name} to finish its work and stop. The action goes on`,
  });

  await sleep(lateMs);
  writeFileSync(fileOf('finish'), '');
  expect(await ends).toEqual(Array(2).fill(`${old.name} finished`));
  const { pods } = (await rolled).body;
  expect(pods).toEqual([expect.not.objectContaining({ name: old.name })]);
  expect(await holders()).toEqual([pods[0].name]);
}

test('a rollout gives a pod the grace that handoff.timeoutSeconds asks for, and its streams finish', () =>
  rollUnderStreams(0));

test("a stream outlasts Kubernetes' default grace period in a rollout", { tags: 'long' }, () =>
  rollUnderStreams(35_000),
);

test('a killed pod is not replaced once a scaling has set the number of pods', { tags: 'long' }, async () => {
  await finish({ action: 'scale', pods: 2 });
  const killed = finish({ action: 'kill' });
  await expect.poll(holders).toHaveLength(1);
  await finish({ action: 'scale', pods: 2 });
  expect((await killed).pods).toHaveLength(2);
});
