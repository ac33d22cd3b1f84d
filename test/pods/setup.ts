import { mkdirSync, mkdtempSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { launchControlPlane } from '../cluster/launch.js';
import { until } from '../support/http.js';
import { run, Scope } from '../support/processes.js';
import { PAUSE_IMAGE } from './images.js';

const { PODS_KUBECONFIG, PODS_PROGRAMS, PODS_IMAGES } = process.env;
const NODE_IP = '10.99.0.1';

function containerdConfig(dir) {
  return `version = 2
root = "${dir}/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "docker.io/library/${PAUSE_IMAGE}"
restrict_oom_score_adj = true
disable_apparmor = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "${dir}/cni" }
`;
}

const CNI_CONFIG = {
  cniVersion: '1.0.0',
  name: 'pods',
  plugins: [
    {
      type: 'bridge',
      bridge: 'pods',
      isGateway: true,
      ipam: { type: 'host-local', subnet: '10.244.0.0/24', routes: [{ dst: '0.0.0.0/0' }] },
    },
  ],
};

function kubeletConfig(dir) {
  return {
    apiVersion: 'kubelet.config.k8s.io/v1beta1',
    kind: 'KubeletConfiguration',
    authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
    authorization: { mode: 'AlwaysAllow' },
    containerRuntimeEndpoint: 'unix:///run/containerd/containerd.sock',
    failCgroupV1: false,
    failSwapOn: false,
    cgroupDriver: 'cgroupfs',
    oomScoreAdj: 0,
    makeIPTablesUtilChains: false,
    resolvConf: '',
    evictionHard: { 'nodefs.available': '0%', 'imagefs.available': '0%' },
    // A volume that is over its size limit is noticed within this, and not in a minute.
    volumeStatsAggPeriod: '3s',
    imageGCHighThresholdPercent: 100,
    volumePluginDir: join(dir, 'volume-plugins'),
  };
}

function writeIn({ dir }, name, contents) {
  writeFileSync(join(dir, name), contents);
  return join(dir, name);
}

async function startContainerdWithImages(scope) {
  mkdirSync(join(scope.dir, 'cni'));
  writeIn(scope, 'cni/pods.conflist', JSON.stringify(CNI_CONFIG));
  const containerd = scope.spawn([
    'containerd',
    `--config=${writeIn(scope, 'containerd.toml', containerdConfig(scope.dir))}`,
  ]);
  await until(
    () => `containerd:\n${containerd.stderr.slice(-2000)}`,
    async () => (await run(['ctr', 'version'])).code === 0,
  );
  for (const archive of readdirSync(PODS_IMAGES).filter((name) => name.endsWith('.tar'))) {
    const { code, stderr } = await run([
      'ctr',
      '-n',
      'k8s.io',
      'images',
      'import',
      join(PODS_IMAGES, archive),
    ]);
    if (code !== 0) throw new Error(stderr);
  }
}

/** Returns its kubeconfig. */
export async function startNode(scope) {
  const flags = ['--bind-address=0.0.0.0', '--kubelet-preferred-address-types=InternalIP'];
  const [plane] = await Promise.all([
    launchControlPlane(scope, PODS_PROGRAMS, { port: 443, flags }),
    startContainerdWithImages(scope),
  ]);
  const start = (program, ...args) =>
    scope.spawn([join(PODS_PROGRAMS, program), ...plane.flagsFor('admin'), ...args]);
  const serviceAccountKey = `--service-account-private-key-file=${join(scope.dir, 'service-accounts.key')}`;
  start(
    'kube-controller-manager',
    '--leader-elect=false',
    '--secure-port=0',
    serviceAccountKey,
    `--root-ca-file=${plane.caFile}`,
    `--flex-volume-plugin-dir=${scope.dir}/volume-plugins`,
  );
  start('kube-scheduler', '--leader-elect=false', '--secure-port=0');

  const config = `--config=${writeIn(scope, 'kubelet.json', JSON.stringify(kubeletConfig(scope.dir)))}`;
  const kubelet = start('kubelet', config, `--node-ip=${NODE_IP}`, `--root-dir=${scope.dir}/kubelet`);
  await until(
    () => `the node:\n${kubelet.stderr.slice(-3000)}`,
    async () => / Ready /.test(await plane.kubectl(['get', 'nodes'])),
  );
  return plane.kubeconfig;
}

/** The pods, their mounts and the folder end with the namespaces that run.js made for the node. */
export default async function setup({ provide }) {
  if (!PODS_KUBECONFIG && !PODS_PROGRAMS) throw new Error('run this suite with `npm run test:pods`');
  if (PODS_KUBECONFIG) return provide('kubeconfig', PODS_KUBECONFIG);
  const scope = new Scope(mkdtempSync(join(PODS_IMAGES, 'node-')));
  provide('kubeconfig', await startNode(scope));
  return () => scope.close();
}
