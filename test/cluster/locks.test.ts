import { join } from 'node:path';
import { beforeAll, expect, onTestFailed, onTestFinished, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { locksAt } from '../support/locks-client.js';
import { call } from '../support/http.js';
import { sql } from '../support/postgres.js';
import { ROOT, run } from '../support/processes.js';
import { report } from '../support/report.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ExampleService } from './example-service.js';
import { LocksLoad } from './locks-load.js';

const context = useControlPlane(startControlPlane);
const checker = join(context.scope.dir, 'porcupine');
let service;

beforeAll(async () => {
  service = await ExampleService.start(context, {
    example: 'locks',
    pods: 3,
    spec: { shards: 12, failover: { leaseSeconds: 5 }, handoff: { timeoutSeconds: 2 } },
  });
});

async function buildChecker() {
  const cwd = join(ROOT, 'test/cluster/porcupine');
  const built = await run(['go', 'build', '-buildvcs=false', '-o', checker, '.'], {
    cwd,
    timeoutMs: 200_000,
  });
  expect(built.code, built.stderr).toBe(0);
}

async function verdictOn(history) {
  const { code, stdout, stderr } = await run([checker], { input: JSON.stringify(history) });
  expect(code, stderr).toBe(0);
  return stdout.trim();
}

const movesOff = (target) => service.takenOverBy(service.pods.filter((pod) => pod !== target));
const drain = (pod, method) => call(`${pod.url}/v1/drain`, undefined, { method });

const FAULTS = {
  async 'a handoff'(target) {
    await drain(target, 'POST');
    await movesOff(target);
    await drain(target, 'DELETE');
  },
  async 'SIGKILL of a pod'(target) {
    await Promise.all([target.sidecar.end(), target.app.end()]);
    await movesOff(target);
    await target.startSidecar();
    await target.startApp();
  },
  async 'SIGSTOP of a pod, past its lease'(target) {
    for (const each of [target.sidecar, target.app]) each.signal('SIGSTOP');
    await movesOff(target);
    for (const each of [target.app, target.sidecar]) each.signal('SIGCONT');
  },
  async 'SIGSTOP of an app, past a handoff'(target) {
    target.app.signal('SIGSTOP');
    await drain(target, 'POST');
    await movesOff(target);
    target.app.signal('SIGCONT');
    await drain(target, 'DELETE');
  },
  async 'all connections to the database cut'() {
    const cut = await sql(
      service.env.DATABASE_URL,
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
       WHERE application_name = current_setting('application_name') AND pid <> pg_backend_pid()`,
    );
    expect(cut.length).toBeGreaterThan(0);
  },
  async 'SIGKILL of every app at once'() {
    await Promise.all(service.pods.map(({ app }) => app.end()));
    await Promise.all(service.pods.map((pod) => pod.startApp()));
  },
};

/** Each changes the real history in one way that a broken service might. */
function corrupted(history) {
  const own = history.filter(({ lock }) => lock === history[0].lock);
  const [hold, later] = own
    .filter(({ kind, ok }) => kind === 'release' && ok)
    .sort((a, b) => a.token - b.token);
  const changed = (change) => own.map((each) => ({ ...each, ...change(each) }));
  const afterAll = Math.max(...own.map(({ end }) => (end < Number.MAX_SAFE_INTEGER ? end : 0))) + 1;
  const expiry = history.find(({ kind, end }) => kind === 'expire' && end === Number.MAX_SAFE_INTEGER);
  return {
    'two holders': own.filter((each) => each !== hold),
    'a token that does not rise': changed(
      ({ token, ok }) => ok && token === later.token && { token: hold.token },
    ),
    'a stale read': [...own, { ...hold, kind: 'read', start: afterAll, end: afterAll }],
    'a release by another session': changed((each) => each === hold && { session: 'another' }),
    'an expiry before its time': history.map((each) =>
      each === expiry ? { ...each, start: afterAll } : each,
    ),
  };
}

test(
  'a history recorded under faults is linearizable, and corrupted ones are not',
  { tags: 'long', timeout: 600_000 },
  async () => {
    await buildChecker();
    onTestFailed(() => service.set.printLogs());
    const startedAtMs = performance.now();
    const load = new LocksLoad(service.pods.map(({ appPort }) => `http://127.0.0.1:${appPort}`));
    onTestFinished(() => load.abort());
    const goesOn = () => expect.poll(() => load.grants).toBeGreaterThan(load.grants + 80);
    await goesOn();
    for (const [index, fault] of Object.values(FAULTS).entries()) {
      await fault(service.pods[index % service.pods.length]);
      await service.set.converged();
      await goesOn();
    }
    const history = await load.finish();
    const verdict = await verdictOn(history);
    const events = Object.values(load.events).flat();
    const expiries = events.filter(({ type }) => type === 'session_ended').length;
    const lockExpiries = events.filter(({ type }) => type === 'expired').length;
    report('locks under faults', {
      verdict,
      faults: Object.keys(FAULTS).length,
      calls: history.length,
      grants: load.grants,
      expiries,
      lockExpiries,
      repeats: load.repeats,
      events: events.length,
      seconds: (performance.now() - startedAtMs) / 1000,
    });
    expect(verdict).toBe('Ok');
    expect(Math.min(load.repeats, expiries, lockExpiries)).toBeGreaterThan(0);

    // Each watcher saw every grant once and in order, and the end of each before the next.
    for (const [lock, seen] of Object.entries(load.events)) {
      const grants = history.filter((each) => each.lock === lock && each.kind === 'acquire' && each.ok);
      const expected = grants.sort((a, b) => a.token - b.token).flatMap(({ token }) => [token, -token]);
      const actual = seen.map(({ type, token }) => (type === 'acquired' ? token : -token));
      expect(actual).toEqual(actual.length % 2 === 0 ? expected : expected.slice(0, -1));
    }
    for (const [name, broken] of Object.entries(corrupted(history)))
      expect(await verdictOn(broken), name).toBe('Illegal');
  },
);

test('PUBLIC_PORT serves the API and takes no message for a shard, and SIGTERM ends the app cleanly', async () => {
  const [pod] = service.pods;
  const PUBLIC_PORT = await reservePort();
  await pod.app.end();
  pod.env = { ...pod.env, PUBLIC_PORT };
  await pod.startApp();
  const url = `http://127.0.0.1:${PUBLIC_PORT}`;
  await expect.poll(() => locksAt(url).read('public')).toMatchObject({ status: 200, holder: null });
  expect((await call(`${url}/shards/locks`, {})).body.code).toBe('not_found');
  expect((await call(`http://127.0.0.1:${pod.appPort}/shards/locks`, {})).body.code).toBe('bad_request');
  expect(await pod.app.end('SIGTERM')).toBe(0);
});

test('the API server accepts the manifests', async () => {
  const flags = ['-n', service.set.namespace, '--dry-run=server', '-o', 'name'];
  const applied = await context.plane.kubectl(['apply', ...flags, '-f', join(ROOT, 'examples/locks')]);
  expect(applied.match(/^\w+/gm)).toEqual([
    'deployment',
    'poddisruptionbudget',
    'service',
    'networkpolicy',
    'shardset',
  ]);
});
