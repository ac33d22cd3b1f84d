// Apps that start anew so that no probe sees their port closed.
import { appendFileSync, copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { stepsOf } from '../pods/tutorial/page.js';
import { call, until } from '../support/http.js';
import { drain, PATIENT, useManySets } from '../support/many-sets.js';
import { ROOT } from '../support/processes.js';

const context = useManySets();
const PROGRAMS = join(import.meta.dirname, 'programs');
const SDK_APP = [process.execPath, join(PROGRAMS, 'sdk-app.js')];
const KEYS = Array.from({ length: 16 }, (_, index) => `k${index}`);

async function start(set, pods, shards = 8) {
  const started = await Promise.all(Object.entries(pods).map(([name, options]) => set.addPod(name, options)));
  await set.create({ ...PATIENT, shards, handoff: { timeoutSeconds: 300, transfer: {} } });
  await set.converged();
  return started;
}

/** The sidecar is paused meanwhile, which does what a supervisor's open port would. */
async function restartUnseen(pod) {
  pod.sidecar.signal('SIGSTOP');
  await pod.app.end();
  await pod.startApp();
  pod.sidecar.signal('SIGCONT');
}

const started = async (pod, process) => (await call(`${pod.url}/v1/started`, { process })).body;
const coldStarts = async (set) => (await set.events()).filter(({ reason }) => reason === 'ColdStart');
const untilColdStart = (set) => until('a ColdStart Event', async () => (await coldStarts(set)).length > 0);
const vote = (pod, key) => call(`${pod.url}/v1/route/${key}/vote`, '');

describe.concurrent('a new process', () => {
  test('under uvicorn --reload fails no call, and starts its shards cold', async (t) => {
    const set = await context.setFor(t);
    const source = join(set.scope.dir, 'votes.py');
    copyFileSync(join(PROGRAMS, 'votes_fastapi.py'), source);
    const line = 'cd "$0"; exec uvicorn --reload --host 127.0.0.1 --port "$PORT" votes:app';
    const [a] = await start(set, { a: { command: ['sh', '-c', line, set.scope.dir] } });
    // Killing the supervisor would leave its worker behind.
    set.scope.defer(() => a.app.end('SIGTERM'));
    const { pid } = (await vote(a, 'first')).body;
    const before = await a.heldShards();
    t.expect(await coldStarts(set)).toEqual([]);

    appendFileSync(source, '\n');
    await until('the old process to end', () => a.app.stderr.includes('Finished server process'));
    // These wait in the backlog of the supervisor's port.
    const answers = await Promise.all(KEYS.map((key) => vote(a, key)));
    t.expect(answers.map(({ status, body }) => [status, body.votes])).toEqual(KEYS.map(() => [200, 1]));
    t.expect((await vote(a, 'first')).body).toEqual({ votes: 1, pid: t.expect.not.toBeOneOf([pid]) });
    t.expect((await vote(a, KEYS[0])).body.votes).toBe(2);
    await set.converged();
    t.expect((await a.heldShards()).filter(({ epoch }) => epoch <= before[0].epoch)).toEqual([]);
    t.expect((await set.status()).moves).toMatchObject([
      { from: 'a', reason: 'app_restarted', shards: '0-7' },
    ]);
    await untilColdStart(set);
  });

  test("of the tutorial's app answers for every key", async (t) => {
    const set = await context.setFor(t);
    const steps = stepsOf(readFileSync(join(ROOT, 'docs/learning/tutorial.md'), 'utf8'));
    const app = join(set.scope.dir, 'app.mjs');
    writeFileSync(app, steps.find(({ file }) => file === 'app.mjs').contents);
    const command = ['python3', '-B', join(PROGRAMS, 'supervisor.py'), process.execPath, app];
    const [a] = await start(set, { a: { command } });
    set.scope.defer(() => a.app.end('SIGTERM'));
    await Promise.all(KEYS.map((key) => vote(a, key)));
    a.app.signal('SIGHUP');
    await until('the old process to end', () => a.app.stdout.includes('restarting'));
    // One that went into a connection of the old process has an unknown outcome.
    await until('an answer', async () => (await vote(a, 'other')).status === 200);
    const answers = await Promise.all(KEYS.map((key) => vote(a, key)));
    t.expect(answers.map(({ body }) => JSON.parse(body).votes)).toEqual(KEYS.map(() => 1));
    await untilColdStart(set);
  });

  test('is announced by the SDK that hosts entities in memory, and not by one beside it', async (t) => {
    const set = await context.setFor(t);
    const [a] = await start(set, { a: { command: SDK_APP } }, 1);
    const count = async () => (await call(`${a.url}/v1/route/k/entities/counter`, 'null')).body;
    const held = await a.heldShards();
    const first = await count();
    const script = set.scope.spawn(SDK_APP, { SHARDSET_URL: a.url, PORT: '' });
    await until('the script', () => script.stdout.includes('works on'));
    t.expect(await count()).not.toEqual(first);
    t.expect(await a.heldShards()).toEqual(held);

    await restartUnseen(a);
    await untilColdStart(set);
    t.expect(await count()).toEqual(first);
    t.expect((await set.status()).moves).toMatchObject([{ reason: 'app_restarted' }]);
  });

  test('ends the holds of the last, once for each id', async (t) => {
    const set = await context.setFor(t);
    const [a] = await start(set, { a: { handler: (_request, response) => response.end() } }, 1);
    const hold = await call(`${a.url}/v1/holds`, { key: 'k', lifetimeSeconds: 300 });
    t.expect([await started(a, 'one'), await started(a, 'two')]).toEqual([{ isNew: true }, { isNew: true }]);
    t.expect((await call(`${a.url}/v1/holds/${hold.body.id}/renew`, {})).body.code).toBe('hold_ended');
    await set.converged();
    const held = await a.heldShards();
    t.expect(held[0].epoch).toBeGreaterThan(hold.body.epoch);
    t.expect([await started(a, 'one'), await started(a, 'two')]).toEqual([
      { isNew: false },
      { isNew: false },
    ]);
    t.expect(await a.heldShards()).toEqual(held);
    t.expect(await started(a, '')).toMatchObject({ code: 'bad_request' });
  });

  /** One shard moves from a to b, whose apps leave their first request of that method unanswered. */
  async function stalledMove(t, stalls) {
    const set = await context.setFor(t);
    const seen = [];
    const handler = ({ method }, response) => {
      if (seen.includes(stalls) || method !== stalls) response.end(method === 'GET' ? 'state' : '');
      seen.push(method);
    };
    const [a] = await start(set, { a: { handler } }, 1);
    const b = await set.addPod('b', { handler });
    void drain(a).catch(() => undefined);
    await until(`the ${stalls}`, () => seen.includes(stalls));
    const result = async () => {
      await until('the start', async () => (await set.status()).starts?.[0].result);
      return (await set.status()).starts[0].result;
    };
    return { a, b, result };
  }

  test('takes back the state that the last one had on offer', async (t) => {
    const { a, result } = await stalledMove(t, 'GET');
    await started(a, 'new');
    t.expect(await result()).not.toBeOneOf(['warm', 'none', 'first']);
  });

  test('still gets the state that was on its way to the pod', async (t) => {
    const { b, result } = await stalledMove(t, 'PUT');
    await started(b, 'new');
    t.expect(await result()).toBe('warm');
  });
});
