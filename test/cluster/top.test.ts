import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { commandFor, untilPrints } from '../support/command.js';
import { call } from '../support/http.js';
import { run } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const KEY = 'tenant-s3cret';
/** What each user may list. */
const USERS = { viewer: ['leases', 'shardsets'], 'lease-reader': ['leases', 'pods', 'events'] };
let dir;

const context = useControlPlane(async (scope) => {
  ({ dir } = scope);
  for (const user of Object.keys(USERS)) {
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${user}`.split(
      ' ',
    );
    await run(['openssl', ...request, '-keyout', join(dir, `${user}.key`), '-out', join(dir, `${user}.crt`)]);
  }
  const certificates = Object.keys(USERS).map((user) => readFileSync(join(dir, `${user}.crt`), 'utf8'));
  writeFileSync(join(dir, 'clients.crt'), certificates.join(''));
  return startControlPlane(scope, [`--client-ca-file=${join(dir, 'clients.crt')}`]);
});

/** The commands of someone who has a client certificate, and no other way into the cluster. */
async function signIn(set, user) {
  const { plane, namespace } = set;
  await plane.kubectl([
    '-n',
    namespace,
    'create',
    'role',
    user,
    '--verb=list',
    `--resource=${USERS[user].join()}`,
  ]);
  await plane.kubectl(['-n', namespace, 'create', 'rolebinding', user, `--role=${user}`, `--user=${user}`]);
  const config = JSON.parse(readFileSync(plane.kubeconfig, 'utf8'));
  config.users[0].user = {
    'client-certificate': join(dir, `${user}.crt`),
    'client-key': join(dir, `${user}.key`),
  };
  const kubeconfig = join(dir, `${user}.kubeconfig`);
  writeFileSync(kubeconfig, JSON.stringify(config));
  return {
    shardset: commandFor({ ...set, plane: { kubeconfig } }),
    kubectl: (...args) => plane.kubectl([`--kubeconfig=${kubeconfig}`, '-n', namespace, ...args]),
  };
}

test('a key is named to whoever may read the set, and not to a reader of Leases', async () => {
  const set = await context.newSet();
  await set.create({ shards: 4, top: { nameKeys: true } });
  const [viewer, leaseReader, pod] = await Promise.all([
    signIn(set, 'viewer'),
    signIn(set, 'lease-reader'),
    set.addPod('a', { handler: (_request, response) => response.end() }),
    set.startOperator(),
  ]);
  await set.converged();
  for (let made = 0; made < 20; made++) await call(`${pod.url}/v1/route/${KEY}/`, '');

  const { keys } = await untilPrints(viewer.shardset, 'top -o json', (top) => top.keys.length > 0);
  expect(keys).toMatchObject([{ key: KEY, pod: 'a' }]);

  await expect(leaseReader.shardset('top')).rejects.toThrow(
    /"lease-reader" cannot list resource "shardsets"/,
  );
  await expect(leaseReader.kubectl('get', 'shardsets')).rejects.toThrow('"lease-reader" cannot list');
  const readable = await leaseReader.kubectl(
    'get',
    'leases,pods,events',
    '-o',
    'json',
    '--show-managed-fields',
  );
  const [, sealed] = /\\"names\\":\\"([^\\]+)/.exec(readable);
  expect(readable + Buffer.from(sealed, 'base64')).not.toContain(KEY);
  expect(readable).not.toContain((await set.status()).keyNamesSecret);
});
