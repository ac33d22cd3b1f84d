import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, closeSync, mkdtempSync, openSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { pollUntil } from '../runtime/waiting.js';

export const RESTART_DELAY_MS = 10_000;
const START_TIMEOUT_MS = 60_000;

export interface ProcessSpec {
  name: string;
  command: readonly string[];
  options: Pick<SpawnOptions, 'env' | 'cwd' | 'uid' | 'gid'>;
  stopSignal?: NodeJS.Signals;
}

/** A process that is restarted when it dies, as a kubelet would. It leads a group, so its children end with it. */
export class Supervised {
  /** Whether it has ever exited without being told to. */
  hasDied = false;
  /** False while the program could not even be started. */
  hasRun = false;
  private child: ChildProcess | undefined;
  private exited: Promise<void> = Promise.resolve();
  private restart: NodeJS.Timeout | undefined;
  private stopping = false;

  constructor(
    readonly spec: ProcessSpec,
    private readonly logFile: string,
    private readonly track: (group: number) => void,
  ) {
    this.start();
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  get logTail(): string {
    return readFileSync(this.logFile, 'utf8').trim().split('\n').slice(-12).join('\n').slice(-2000);
  }

  signal(name: NodeJS.Signals): void {
    try {
      if (this.pid !== undefined) process.kill(-this.pid, name);
    } catch {
      // It has ended already.
    }
  }

  async stop(graceMs: number): Promise<void> {
    this.stopping = true;
    clearTimeout(this.restart);
    this.signal(graceMs > 0 ? (this.spec.stopSignal ?? 'SIGTERM') : 'SIGKILL');
    this.signal('SIGCONT');
    const timer = setTimeout(() => this.signal('SIGKILL'), graceMs);
    await this.exited;
    clearTimeout(timer);
  }

  private start(): void {
    const [program = '', ...args] = this.spec.command;
    const log = openSync(this.logFile, 'a');
    const child = spawn(program, args, { ...this.spec.options, stdio: ['ignore', log, log], detached: true });
    closeSync(log);
    this.child = child;
    this.hasRun ||= child.pid !== undefined;
    if (child.pid !== undefined) this.track(child.pid);
    this.exited = once(child, 'exit')
      .catch((error: Error) => appendFileSync(this.logFile, `cannot start ${program}: ${error.message}\n`))
      .then(() => {
        this.signal('SIGKILL');
        if (child.pid !== undefined) this.track(-child.pid);
        this.child = undefined;
        if (this.stopping) return;
        this.hasDied = true;
        this.restart = setTimeout(() => this.start(), RESTART_DELAY_MS);
      });
  }
}

export class Supervisor {
  /** What the start waited for last. */
  awaited: string | undefined;
  private readonly processes: Supervised[] = [];
  private readonly reaper = spawn(process.execPath, [fileURLToPath(new URL('reaper.js', import.meta.url))], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  private readonly reaperExited = once(this.reaper, 'exit');
  private closed = false;

  /** Holds the logs. */
  readonly dir = this.newFolder(tmpdir());

  constructor() {
    // Without the reaper, an orderly stop still ends every process.
    this.reaper.stdin.on('error', () => undefined);
  }

  /** A folder that is removed at the end. */
  newFolder(parent: string): string {
    const folder = mkdtempSync(join(parent, 'shardset-dev-'));
    this.tellReaper(folder);
    return folder;
  }

  start(spec: ProcessSpec): Supervised {
    if (this.closed) throw new Error('the cluster is stopping');
    const started = new Supervised(spec, join(this.dir, `${spec.name}.log`), (group) =>
      this.tellReaper(group),
    );
    this.processes.push(started);
    return started;
  }

  /** Waits for a step of the start. If a process dies meanwhile, it throws with that process's last output. */
  async waitFor(
    what: string,
    condition: () => boolean | Promise<boolean>,
    stop?: AbortSignal,
  ): Promise<void> {
    this.awaited = what;
    const check = async (): Promise<boolean> => {
      const dead = this.processes.find(({ hasDied }) => hasDied);
      if (dead) throw new Error(`${dead.spec.name} exited while starting. Its last output:\n${dead.logTail}`);
      return Promise.resolve(condition()).catch(() => false);
    };
    if (!(await pollUntil(check, START_TIMEOUT_MS, stop))) throw new Error(`gave up waiting for ${what}`);
  }

  async close(graceMs: number): Promise<void> {
    this.closed = true;
    await Promise.all(this.processes.map((each) => each.stop(graceMs)));
    this.reaper.stdin.end();
    await this.reaperExited;
  }

  private tellReaper(item: number | string): void {
    this.reaper.stdin.write(`${JSON.stringify(item)}\n`);
  }
}
