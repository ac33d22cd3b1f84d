// A release that could misread a later field must refuse the resource, and never guess.
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { call, until } from '../support/http.js';
import { PATIENT, useManySets } from '../support/many-sets.js';
import { ScriptedApp } from '../support/scripted-app.js';
import { TestRun } from '../support/test-run.js';
import { startEmbedded } from '../support/embedded.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE as release } from './builds.js';
import { startOperator } from './control-plane.js';

const context = useManySets();
const withoutOperator = useControlPlane(startEmbedded);
const app = new ScriptedApp();

describe(release.name, () => {
  let set, old, today;

  beforeAll(async () => {
    set = await context.sharedSet();
    await set.create({ shards: 4, hash: 'explicit', ...PATIENT });
    [old, today] = await Promise.all([
      set.addPod('old', { handler: app.handlerFor('old'), shardset: release.shardset }),
      set.addPod('today', { handler: app.handlerFor('today') }),
    ]);
    await set.converged([today]);
  });

  test('has a sidecar that owns and serves nothing of a set with hash: explicit', async () => {
    const refusal = { code: 'not_ready', detail: expect.stringContaining('spec.hash') };
    expect((await call(`${old.url}/v1/locate?key=1`)).body).toMatchObject(refusal);
    expect((await call(`${old.url}/v1/fence/token`, { key: '1' })).body).toMatchObject(refusal);
    expect(await old.heldShards()).toEqual([]);
    const routed = call(`${old.url}/v1/route/1/`, '', { signal: AbortSignal.timeout(1000) });
    await expect(routed).rejects.toThrow('timeout');
    expect((await call(`${today.url}/v1/route/1/`, '')).body).toMatchObject({ pod: 'today' });
  });

  test("has an SDK that is not given that set's map, and still routes", async () => {
    const client = new (release.require('./dist/client/index.js').ShardSetClient)({ url: today.url });
    onTestFinished(() => client.close());
    await expect(client.assignments()).rejects.toThrow('the SDK of 0.1.0 would misread hash: explicit');
    expect((await client.send('2/a', '/')).json().headers).toMatchObject({ 'shardset-shard': '2' });
    expect((await call(`${today.url}/v1/assignments`)).body).toMatchObject({ hash: 'explicit' });
  });

  test('has a sidecar that claims nothing of an open run', async () => {
    const run = await TestRun.create(set, { openRanges: [{}] });
    await run.reaches('Working');
    expect((await run.tryClaim(old)).body).toMatchObject({
      code: 'storage_failed',
      detail: expect.stringContaining('cannot read what is stored'),
    });
  });

  test('has an operator that takes up neither', async () => {
    const alone = await withoutOperator.newSet();
    await Promise.all([alone.create({ hash: 'explicit' }), startOperator(alone, release)]);
    const run = await TestRun.create(alone, { openRanges: [] });
    const unreadable = async () => (await alone.events()).filter(({ reason }) => reason === 'Unreadable');
    await until('an Event for each', async () => (await unreadable()).length >= 2);
    expect(await alone.condition('Ready')).toMatchObject({ status: 'False', reason: 'Unreadable' });
    expect(await run.status()).toBeUndefined();
  });
});
