import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { SHARD_SETS } from '../../kube/resources.js';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { run, SHARDSET } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
let set, a, b, env;
const shardset = (line) => run([...SHARDSET, ...line.split(' ')], { env });

beforeAll(async () => {
  set = await context.sharedSet();
  [a, b] = await Promise.all([set.addPod('a', { app: 'attached' }), set.addPod('b'), set.startOperator()]);
  await set.create({ shards: 4, failover: { leaseSeconds: 300 }, handoff: { timeoutSeconds: 300 } });
  await set.converged();
  env = { KUBECONFIG: join(set.scope.dir, 'kubeconfig') };
  const contexts = [set.namespace, 'crowded'].map((namespace) => ({
    name: namespace,
    context: { cluster: 'c', user: 'u', namespace },
  }));
  const clusters = [{ name: 'c', cluster: { server: context.plane.url, 'insecure-skip-tls-verify': true } }];
  writeFileSync(
    env.KUBECONFIG,
    JSON.stringify({
      clusters,
      users: [{ name: 'u', user: {} }],
      contexts,
      'current-context': set.namespace,
    }),
  );
  for (const name of ['one', 'two'])
    await set.client.save(SHARD_SETS, { ...set.manifest(), metadata: { namespace: 'crowded', name } });
});

test('status shows the map and the members, and locate agrees with the sidecars', async () => {
  expect((await shardset('status')).stdout).toMatch(
    /4\/4 assigned, 0 moving, Ready\n\n +0 {2}AABB\n[^]*A {2}a +2 +Active +127/,
  );
  const { shard, owner, epoch } = (await call(`${a.url}/v1/locate?key=zo%C3%AB`)).body;
  expect(JSON.parse((await shardset('locate zoë -o json')).stdout)).toMatchObject({ shard, owner, epoch });
});

test('locate --url gives the rule, the key and the pod of a request, or why the door refuses it', async () => {
  const locate = (...flags) => set.scope.spawn([...SHARDSET, 'locate', ...flags], env);
  const ended = async (...flags) => {
    const command = locate(...flags);
    return { code: await command.exited, text: command.stdout + command.stderr };
  };
  expect(await ended('--url=/rooms/a')).toEqual({
    code: 1,
    text: expect.stringContaining('has no spec.ingress'),
  });
  await set.edit({ ingress: { keyFrom: [{ path: '/rooms/{key}' }, { cookie: 'id' }] } });
  const [byPath, byCookie, keyless, refused, both] = await Promise.all([
    ended('--url=https://docs.test/rooms/zoë/text', '-o', 'json'),
    ended('--url=/', '-H', 'Accept: */*', '-H', 'Cookie: id=zo%C3%AB'),
    ended('--url=/index.html'),
    ended('--url=/rooms/a/../b'),
    ended('a', '--url=/'),
  ]);
  await set.edit({ ingress: null });
  const { shard, owner } = (await call(`${a.url}/v1/locate?key=zo%C3%AB`)).body;
  expect(JSON.parse(byPath.text)).toMatchObject({ rule: 'path /rooms/{key}', key: 'zoë', shard, owner });
  expect(byCookie.text).toContain(
    `"cookie id" gives the key "zoë".\nShard ${shard} is owned by ${owner.pod}`,
  );
  expect(keyless).toEqual({ code: 0, text: expect.stringContaining('No key is in any of: path') });
  expect(refused).toEqual({ code: 1, text: expect.stringMatching(/answers 400: .*dot segment/) });
  expect(both).toEqual({ code: 1, text: expect.stringContaining('either a key, or --url') });
});

test('why and --watch follow a handoff from what blocks it to why it happened', async () => {
  const watch = set.scope.spawn([...SHARDSET, 'status', '--watch', '-o', 'json'], env);
  await expect.poll(() => watch.logs).toHaveLength(1);
  a.ignoresReleases = true;
  await a.delete(30);
  await expect.poll(() => watch.logs.at(-1).counts.moving).toBe(2);
  expect((await shardset('why 0')).stdout).toMatch(
    /Owner: +a at .*Terminating, releasing it[^]*none on record\nBlocked by: +a has not let go/,
  );

  const before = Date.now() - 1000;
  await call(`${a.url}/v1/shards/0/released`, '');
  await expect.poll(() => watch.logs.at(-1).members.at(-1)).toMatchObject({ pod: b.name, shards: '0,2-3' });
  const story = JSON.parse((await shardset('why 0 -o json')).stdout);
  expect(story).toMatchObject({
    owner: { pod: 'b' },
    lastMove: { from: 'a', reason: 'drain' },
    blockedBy: null,
  });
  expect(Date.parse(story.since)).toBeGreaterThanOrEqual(before);
  expect(await watch.end('SIGINT')).toBe(0);
});

test.each([
  ['status --context crowded', 1, 'choose a ShardSet with --set: one, two'],
  ['why 3 -n crowded --set two', 0, 'No operator has written a status'],
  ['status other', 1, 'has no ShardSet named other'],
  ['status --context nowhere', 1, 'no cluster for context "nowhere"'],
  ['why 4', 1, 'are 0 to 3'],
])('shardset %s says what is the matter', async (line, code, message) => {
  const result = await shardset(line);
  expect(result.code).toEqual(code);
  expect(result.stdout + result.stderr).toEqual(expect.stringContaining(message));
});

test('npm run kind says so when there is no Docker', async () => {
  const { code, stderr } = await run([process.execPath, 'scripts/kind.js'], { env: { PATH: set.scope.dir } });
  expect(code).toBe(1);
  expect(stderr).toEqual(expect.stringContaining('needs a running Docker engine'));
});
