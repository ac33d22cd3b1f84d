import { beforeAll, describe, expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { call, statusOf, until } from '../support/http.js';
import { TestRun } from '../support/test-run.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE, openApiOf, RELEASES, TODAY } from './builds.js';
import { startOperator } from './control-plane.js';
import { expectKept } from './expect-kept.js';

const context = useControlPlane(startEmbedded);
const PARAMETERS = { key: 'alice', path: 'hello', address: 'local', run: 'run', id: '0', pod: 'pod' };

/** A set of the build that has done a little of everything, so that its metrics have series. */
async function startUsedSet(build, release) {
  const isFirst = release === FIRST_RELEASE;
  const set = await context.sharedSet();
  const options = { shardset: build.shardset, handler: (_, response) => response.end() };
  const [operator, pod, leaver] = await Promise.all([
    startOperator(set, build),
    set.addPod('pod', options),
    set.addPod('leaver', options),
  ]);
  await set.create(isFirst ? {} : { handoff: { transfer: {} }, ingress: { keyFrom: [{ path: '/{key}' }] } });
  await set.converged();
  await leaver.terminate();
  await set.converged();
  const run = await TestRun.create(set, { evenRanges: 2 });
  await run.reaches('Working');
  await (await run.claim(pod)).send('complete');
  await call(`${pod.url}/v1/route/alice/hello`);
  if (!isFirst)
    await until('the door to route', async () => (await statusOf(`${pod.ingressUrl}/alice`)) === 200);
  await pod.check(await pod.token(0), 'machine');
  return { operator, pod };
}

/** Each metric with its type, and with each label that its series have. */
async function metricsAt(url) {
  const text = (await call(`${url}/metrics`)).body;
  const types = [...text.matchAll(/^# TYPE (shardset_.*)$/gm)].map(([, nameAndType]) => nameAndType);
  const labels = [...text.matchAll(/^(shardset_\w+)\{(.*)\}/gm)].flatMap(([, name, pairs]) =>
    [...pairs.matchAll(/(\w+)="/g)].map(([, label]) => `${name}{${label}}`),
  );
  return [...new Set([...types, ...labels])];
}

/** The status with which the pod answers each route that the release documents. Bodies are `{}`. */
async function routeStatuses(release, pod) {
  const { paths } = openApiOf(release);
  // With transfer, the drain of a set's only pod would wait for a pod to take its state.
  await pod.set.edit({ handoff: { transfer: null } });
  // A drain changes the answers of the other routes.
  const drainLast = Object.entries(paths).toSorted(([a], [b]) => (a === '/v1/drain') - (b === '/v1/drain'));
  const statuses = {};
  for (const [path, item] of drainLast) {
    const url = pod.url + path.replace(/\{(\w+)\}/g, (_, name) => PARAMETERS[name]);
    for (const [name, { requestBody }] of Object.entries(item).filter(([, each]) => each.responses)) {
      const method = name.toUpperCase();
      const answer = await fetch(url, { method, body: requestBody && '{}' });
      await answer.body?.cancel();
      statuses[`${method} ${path}`] = answer.status;
    }
  }
  return statuses;
}

describe.each(RELEASES)("today's processes serve what those of $name did", (release) => {
  let released, today;
  beforeAll(
    async () =>
      void ([released, today] = await Promise.all(
        [release, TODAY].map((build) => startUsedSet(build, release)),
      )),
  );

  test("the operator's metrics, with their types and labels", async () => {
    const [before, now] = [await metricsAt(released.operator.url), await metricsAt(today.operator.url)];
    expectKept(before, now, 'shardset_member_shards{revision}');
  });

  test("the sidecar's metrics, with their types and labels", async () => {
    const [before, now] = [await metricsAt(released.pod.peerUrl), await metricsAt(today.pod.peerUrl)];
    expectKept(before, now, 'shardset_sidecar_calls_total counter');
  });

  test('the probes', async () => {
    for (const url of [today.operator.url, today.pod.peerUrl])
      for (const path of ['/healthz', '/readyz']) expect(await statusOf(url + path), path).toBe(200);
  });

  test("the sidecar's routes, each with the same status", async () => {
    const [before, now] = await Promise.all([released, today].map(({ pod }) => routeStatuses(release, pod)));
    expect(before).toHaveProperty(['GET /v1/route/{key}/{path}'], 200);
    // A route that is gone answers 404, so that status would prove nothing.
    expect(Object.values(before)).not.toContain(404);
    expect(now).toEqual(before);
  });
});
