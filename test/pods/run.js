// npm run test:pods                       real pods on a node of its own, which needs root
// npm run test:pods -- tutorial           only the files whose names match
// npm run test:pods -- --kubeconfig FILE  the same suite on the cluster of `npm run kind`
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { builtPrograms, CONTROL_PLANE } from '../cluster/programs.js';
import { cgroupObstacle, ChildCgroups } from './cgroups.js';
import { buildArchives, loadIntoKind } from './images.js';

const { values, positionals } = parseArgs({
  options: { kubeconfig: { type: 'string' } },
  allowPositionals: true,
});
const VITEST = [
  process.execPath,
  'node_modules/vitest/vitest.mjs',
  'run',
  '--project',
  'pods',
  // Each file installs the chart on the one node.
  '--no-file-parallelism',
  ...positionals,
];
const NAMESPACES = ['--net', '--mount', '--pid', '--uts', '--ipc', '--fork', '--mount-proc', '--kill-child'];

/** What the kubelet needs to give pods their requests and limits. */
const CONTROLLERS = ['cpu', 'memory', 'pids'];

async function runToEnd([program, ...args], env) {
  const child = spawn(program, args, { stdio: 'inherit', env: { ...process.env, ...env } });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => child.kill('SIGKILL'));
  return (await once(child, 'exit'))[0] ?? 1;
}

async function onOwnNode(dir) {
  const obstacle = cgroupObstacle(CONTROLLERS);
  if (obstacle)
    throw new Error(`cannot run a node: ${obstacle}. Or use \`npm run kind\` and give --kubeconfig`);
  const programs = builtPrograms([
    ...CONTROL_PLANE,
    'kube-controller-manager',
    'kube-scheduler',
    'kubelet',
    'helm',
  ]);
  buildArchives(dir);
  const cgroups = new ChildCgroups('node', CONTROLLERS);
  try {
    // Everything, the tests too, runs under one init in namespaces with no route out. When it ends, all does.
    const inside = [
      'unshare',
      ...NAMESPACES,
      'catatonit',
      '--',
      'sh',
      'test/pods/prepare-node.sh',
      ...VITEST,
    ];
    const env = {
      PATH: `${programs}:${process.env.PATH}`,
      TMPDIR: dir,
      PODS_PROGRAMS: programs,
      PODS_IMAGES: dir,
      PODS_KUBECONFIG: '',
      CGROUP_V1_HIERARCHIES: cgroups.v1Hierarchies.join(' '),
    };
    return await runToEnd(cgroups.enteringAsRoot(inside), env);
  } finally {
    await cgroups.remove();
  }
}

const dir = mkdtempSync(join(tmpdir(), 'shardset-pods-'));
try {
  if (values.kubeconfig) loadIntoKind(dir);
  process.exitCode = await (values.kubeconfig
    ? runToEnd(VITEST, { PODS_KUBECONFIG: resolve(values.kubeconfig) })
    : onOwnNode(dir));
} finally {
  rmSync(dir, { recursive: true, force: true });
}
