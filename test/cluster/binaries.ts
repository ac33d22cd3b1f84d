import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const TOOLS = fileURLToPath(new URL('tools', import.meta.url));
const PROGRAMS = ['etcd', 'kube-apiserver', 'kubectl'];

function build(target, goMod) {
  const [, version, major, minor] = /k8s\.io\/kubernetes (v(\d+)\.(\d+)\.\d+)/.exec(goMod);
  console.error(`Building etcd, kube-apiserver and kubectl ${version} into ${target}.`);
  console.error('This is done once, and takes about 8 minutes on two cores.');
  const stamps = Object.entries({ gitVersion: version, gitMajor: major, gitMinor: minor });
  const ldflags = stamps
    .map(([name, value]) => `-X k8s.io/component-base/version.${name}=${value}`)
    .join(' ');
  mkdirSync(dirname(target), { recursive: true });
  // Built aside and then renamed, so that an interrupted build never passes for a finished one.
  const scratch = mkdtempSync(`${target}-`);
  const startedAtMs = performance.now();
  try {
    execFileSync('go', ['build', '-trimpath', `-ldflags=-s -w ${ldflags}`, '-o', `${scratch}/`, 'tool'], {
      cwd: TOOLS,
      env: { ...process.env, CGO_ENABLED: '0' },
      stdio: 'inherit',
    });
    renameSync(join(scratch, 'server'), join(scratch, 'etcd'));
    renameSync(scratch, target);
  } catch (error) {
    if (error.syscall !== 'spawnSync go') throw error;
    throw new Error(
      `Install Go 1.26, or set KUBEBUILDER_ASSETS to a folder that holds ${PROGRAMS.join(', ')}.`,
      { cause: error },
    );
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
  console.error(`Built in ${Math.round((performance.now() - startedAtMs) / 1000)} s.`);
}

function cachedBinaries() {
  const goMod = readFileSync(join(TOOLS, 'go.mod'), 'utf8');
  const key = createHash('sha256')
    .update(`${goMod}${process.platform}${process.arch}`)
    .digest('hex')
    .slice(0, 16);
  const target = join(
    process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
    'shardset',
    `kubernetes-${key}`,
  );
  if (!existsSync(target)) build(target, goMod);
  return target;
}

export default function setup({ provide }) {
  const dir = process.env.KUBEBUILDER_ASSETS || cachedBinaries();
  const missing = PROGRAMS.filter((program) => !existsSync(join(dir, program)));
  if (missing.length > 0) throw new Error(`${dir} lacks ${missing.join(', ')}`);
  provide('binaries', dir);
}
