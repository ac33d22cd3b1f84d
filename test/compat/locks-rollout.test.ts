import { join } from 'node:path';
import { expect, test } from 'vitest';
import { locksAt } from '../support/locks-client.js';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { startPostgres } from '../support/postgres.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE, TODAY } from './builds.js';
import { startOperator } from './control-plane.js';
import { beside } from './live.js';

const context = useControlPlane(startEmbedded);

test(
  "locks: a 0.1.0 pod refuses a lock's TTL and never drops it, and its responses stay as they were",
  beside(FIRST_RELEASE),
  async () => {
    const env = { DATABASE_URL: await (await startPostgres(context.scope)).newUrl() };
    const set = await context.newSet();
    await startOperator(set, TODAY);
    await set.create({ shards: 4 });
    const pods = [];
    for (const { root, shardset } of [FIRST_RELEASE, TODAY]) {
      const command = [process.execPath, join(root, 'dist/examples/locks/main.js')];
      pods.push(await set.addPod(`pod-${pods.length}`, { shardset, command, env }));
    }
    await set.converged();
    const [oldPod, newPod] = pods;
    const [viaOld, viaNew] = pods.map(({ appPort }) => locksAt(`http://127.0.0.1:${appPort}`));
    async function moveAllTo(owner) {
      await call(`${owner.url}/v1/drain`, undefined, { method: 'DELETE' });
      const { url } = pods.find((pod) => pod !== owner);
      expect((await call(`${url}/v1/drain`, '')).body.drained).toBe(true);
    }

    await moveAllTo(newPod);
    const [holder, waiter] = [await viaOld.open(), await viaNew.open()];
    const plain = await viaOld.acquire(holder, 'plain');
    expect(plain).toEqual({ status: 200, lock: 'plain', token: expect.any(Number) });
    expect(await viaOld.renew(holder, 'plain', { token: plain.token })).toEqual(plain);
    expect((await viaOld.acquire(holder, 'short', { ttlSeconds: 5 })).status).toBe(400);
    const { token } = await viaNew.acquire(holder, 'short', { ttlSeconds: 1000 });
    const waiting = { attempt: 1, ttlSeconds: 1, waitSeconds: 50 };
    const waited = viaNew.acquire(waiter, 'short', waiting);
    await expect.poll(() => viaOld.read('short')).toMatchObject({ waiters: 1 });

    await moveAllTo(oldPod);
    const refusal = { status: 503, error: expect.stringContaining('older release') };
    expect(await waited).toMatchObject(refusal);
    expect(await viaNew.acquire(holder, 'other', { ttlSeconds: 5 })).toMatchObject(refusal);
    expect(await viaNew.renew(holder, 'short', { token, ttlSeconds: 2000 })).toMatchObject(refusal);
    expect(await viaNew.renew(holder, 'short', { token })).toEqual({ status: 200, lock: 'short', token });
    expect((await viaNew.acquire(holder, 'other', { waitSeconds: 5 })).status).toBe(200);
    await viaOld.release(holder, 'short', { token });

    await moveAllTo(newPod);
    await expect
      .poll(async () => (await viaOld.watch('short', token)).events)
      .toMatchObject([
        { type: 'released' },
        { type: 'acquired', session: waiter.session },
        { type: 'expired' },
      ]);
    expect((await viaNew.renew(holder, 'plain', { token: plain.token })).expiresInSeconds).toBeGreaterThan(
      3000,
    );
  },
);
