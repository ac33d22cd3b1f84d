import { randomInt } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { formatToken, parseToken } from '../../core/fence/token.js';
import { startEmbedded } from '../support/embedded.js';
import { startFaultProxy } from '../support/fault-proxy.js';
import { call, metric } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
let set, owner, guard;

const stale = (detail) => ({
  status: 412,
  body: { code: 'stale_token', class: 'stale_owner', detail: expect.stringContaining(detail) },
});

async function regrant() {
  await call(`${owner.url}/v1/drain`, '');
  await call(`${owner.url}/v1/drain`, undefined, { method: 'DELETE' });
  await set.converged([owner]);
}

beforeAll(async () => {
  set = await context.sharedSet();
  await set.create({ shards: 1, failover: { policy: 'Confirmed' } });
  [owner, guard] = await Promise.all([set.addPod('owner'), set.addProxy('guard'), set.startOperator()]);
  await set.converged([owner]);
});

test('32 workers of one owner change 120 machines in shuffled order, with no refusal', async () => {
  const statuses = [];
  let overtaken = 0;
  for (let round = 0; round < 5; round++) {
    const changes = [];
    for (let machine = 0; machine < 120; machine++) {
      changes.splice(randomInt(changes.length + 1), 0, {
        machine: `vm-${machine}`,
        token: await owner.token(0),
      });
    }
    let highest = 0;
    const work = async () => {
      for (let change; (change = changes.pop());) {
        const { status, body } = await guard.check(change.token, change.machine);
        statuses.push(status);
        overtaken += Number(body.sequence < highest);
        highest = Math.max(highest, body.sequence);
      }
    };
    await Promise.all(Array.from({ length: 32 }, work));
  }
  expect(statuses).toEqual(Array(600).fill(200));
  // A mark per shard would have refused each of these.
  expect(overtaken).toBeGreaterThan(300);
});

test('a replayed token and an overtaken one are refused', async () => {
  const [older, newer] = [await owner.token(0), await owner.token(0)];
  const racing = await Promise.all(Array.from({ length: 20 }, () => guard.check(newer, 'replayed')));
  expect(racing.filter(({ status }) => status === 200)).toHaveLength(1);
  expect(await guard.check(newer, 'replayed')).toMatchObject(stale('already admitted'));
  expect(await guard.check(older, 'replayed')).toMatchObject(stale('already admitted'));
  expect(await metric(guard.peerUrl, 'shardset_sidecar_fence_checks_total{result="behind_mark"}')).toBe(21);
});

test('an epoch that was never granted is refused, and leaves no mark', async () => {
  const honest = await owner.token(0);
  const forged = parseToken(honest);
  expect(await guard.check(formatToken({ ...forged, epoch: forged.epoch + 1e9 }), 'forged')).toMatchObject(
    stale('never granted'),
  );
  expect((await guard.check(formatToken({ ...forged, shard: 9 }), 'forged')).status).toBe(412);
  expect((await guard.check(honest, 'forged')).status).toBe(200);
});

test('a guard with a stalled watch reads the status before it refuses, and then keeps the floor', async () => {
  const proxy = await startFaultProxy(set.scope, context.plane.url);
  const lagging = await set.addProxy('lagging', { flags: [`--api-server=${proxy.url}`] });
  const old = await owner.token(0);
  proxy.mutes = (line) => line.includes('watch=true');
  await regrant();
  const fresh = await owner.token(0);

  proxy.fails = () => true;
  expect(await lagging.check(fresh, 'a')).toMatchObject({ status: 503, body: { class: 'retryable' } });
  proxy.fails = () => false;
  expect((await lagging.check(fresh, 'a')).status).toBe(200);
  expect(await lagging.check(old, 'never seen')).toMatchObject(stale('no longer held'));
});

test('kill -9 of the guard loses no admitted mark', async () => {
  const admitted = [];
  for (let round = 0; round < 3; round++) {
    const token = await owner.token(0);
    const killAt = admitted.length + 100 + randomInt(200);
    let sent = 0;
    const work = async () => {
      for (let machine = `m${sent++}`; sent < 5000; machine = `m${sent++}`) {
        const answer = await guard.check(token, machine).catch(() => undefined);
        if (!answer) return;
        expect(answer.status).toBe(200);
        if (admitted.push({ token, machine }) === killAt) guard.sidecar.signal('SIGKILL');
      }
    };
    await Promise.all(Array.from({ length: 32 }, work));
    await guard.sidecar.exited;
    await guard.startSidecar();
    for (const mark of admitted.filter((each) => each.token === token)) {
      expect(await guard.check(mark.token, mark.machine)).toMatchObject(stale('already admitted'));
    }
  }
  expect(admitted.length).toBeGreaterThanOrEqual(300);
});

test('a full disk refuses instead of admitting, and loses nothing', async () => {
  // The kernel fails writes past this file size, as it does on a full disk, and it takes no root to set.
  const cramped = await set.addProxy('cramped', {
    wrapper: ['sh', '-c', 'ulimit -f 512 && exec "$@"', 'sh'],
  });
  const token = await owner.token(0);
  const answers = [];
  for (let batch = 0; batch < 100 && answers.filter(({ status }) => status !== 200).length < 40; batch++) {
    const machines = Array.from({ length: 8 }, (_, index) => `${batch}-${index}`.padEnd(900, '.'));
    answers.push(
      ...(await Promise.all(
        machines.map(async (machine) => ({ machine, ...(await cramped.check(token, machine)) })),
      )),
    );
  }
  expect(new Set(answers.map(({ status, body }) => `${status} ${body.code}`))).toEqual(
    new Set(['200 undefined', '503 storage_failed']),
  );
  expect(cramped.sidecar.alive).toBe(true);

  await cramped.sidecar.end();
  await cramped.startSidecar();
  for (const { machine, status } of answers)
    expect((await cramped.check(token, machine)).status).toBe(status === 200 ? 412 : 200);
});

test('a zombie is refused on touched and untouched machines', async () => {
  const proxy = await startFaultProxy(set.scope, context.plane.url);
  const zombie = await set.addPod('zombie', { flags: [`--api-server=${proxy.url}`] });
  await call(`${owner.url}/v1/drain`, '');
  await set.converged([zombie]);
  await call(`${owner.url}/v1/drain`, undefined, { method: 'DELETE' });
  expect((await guard.check(await zombie.token(0), 'touched')).status).toBe(200);

  // Cut off and force-deleted, it goes on stamping tokens.
  proxy.fails = proxy.mutes = () => true;
  await zombie.delete(0);
  await set.converged([owner]);
  expect((await guard.check(await owner.token(0), 'touched')).status).toBe(200);
  for (const machine of ['touched', 'untouched']) {
    expect(await guard.check(await zombie.token(0), machine)).toMatchObject(stale('no longer held'));
  }
});
