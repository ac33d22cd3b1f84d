import { spawn } from 'node:child_process';
import { once, setMaxListeners } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

setMaxListeners(0);

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const SHARDSET = [process.execPath, join(ROOT, 'dist/cli/main.js')];

/** Nothing a test starts may find the user's own cluster or collector. */
const BASE_ENV = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(KUBE|SHARDSET_|OTEL_)/.test(name)),
  ),
  KUBECONFIG: '/dev/null',
};

/** With more authorities to trust, Node takes three times as long to start, and ours call only loopback. */
const OWN_PROGRAM_ENV = { ...BASE_ENV, NODE_EXTRA_CA_CERTS: undefined };

export class Proc {
  stdout = '';
  stderr = '';

  constructor([program, ...args], env = {}, cwd = ROOT) {
    const inherited = [program, ...args].includes(process.execPath) ? OWN_PROGRAM_ENV : BASE_ENV;
    this.child = spawn(program, args, { env: { ...inherited, ...env }, cwd });
    this.child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.exited = once(this.child, 'close').then(([code]) => code);
  }

  get alive() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** Throws on a line that is not JSON. */
  get logs() {
    return this.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  }

  signal(name) {
    this.child.kill(name);
  }

  end(signal = 'SIGKILL') {
    this.signal(signal);
    return this.exited;
  }
}

export async function run(command, { env, input = '', cwd, timeoutMs = 100_000 } = {}) {
  const proc = new Proc(command, env, cwd);
  const timer = setTimeout(() => proc.signal('SIGKILL'), timeoutMs);
  proc.child.stdin.on('error', () => undefined).end(input);
  const code = await proc.exited;
  clearTimeout(timer);
  return { code, stdout: proc.stdout, stderr: proc.stderr };
}

export function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** Owns a folder and processes, and ends them all in reverse order. */
export class Scope {
  private cleanups = [];

  /** A folder that is given is left in place. */
  constructor(dir) {
    this.folder = dir;
  }

  /** Made at first use, since nothing closes the scope of a file whose tests are all skipped. */
  get dir() {
    if (!this.folder) {
      this.folder = mkdtempSync(join(tmpdir(), 'shardset-test-'));
      this.cleanups.unshift(() => rmSync(this.folder, { recursive: true, force: true }));
    }
    return this.folder;
  }

  defer(cleanup) {
    this.cleanups.push(cleanup);
  }

  spawn(command, env, cwd) {
    const proc = new Proc(command, env, cwd);
    this.defer(() => proc.end());
    return proc;
  }

  async close() {
    for (const cleanup of this.cleanups.splice(0).reverse()) await cleanup();
  }
}
