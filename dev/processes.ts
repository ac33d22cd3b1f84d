import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, closeSync, fstatSync, mkdtempSync, openSync, readSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { monotonicMs } from '../runtime/clock.js';
import { pollUntil } from '../runtime/waiting.js';

export const RESTART_DELAY_MS = 10_000;
const START_RETRY_DELAY_MS = 1000;
const START_TIMEOUT_MS = 60_000;
/** How long the screen tells of an exit. */
const EXIT_NOTICE_MS = 60_000;
const TAIL_LINES = 30;
const TAIL_BYTES = 4096;

export interface ProcessSpec {
  name: string;
  command: readonly string[];
  options: Pick<SpawnOptions, 'env' | 'cwd' | 'uid' | 'gid'>;
  stopSignal?: NodeJS.Signals;
  /** How often it may exit before `markStarted`, and be tried again at once. By default, never. */
  startRetries?: number;
}

/** An exit that nobody asked for. */
interface Exit {
  atMs: number;
  /** Such as "exited with code 1". */
  how: string;
  notice: string;
  /** Whether the process is not worth waiting for any more. */
  isFailure: boolean;
}

/** A process that is restarted when it dies, as a kubelet would. It leads a group, so its children end with it. */
export class Supervised {
  /** False while the program could not even be started. */
  hasRun = false;
  private child: ChildProcess | undefined;
  private exited: Promise<void> = Promise.resolve();
  private restart: NodeJS.Timeout | undefined;
  private stopping = false;
  private exits = 0;
  private lastExit: Exit | undefined;
  private hasStarted = false;
  private spawnedAtMs = 0;
  /** Where the output of the latest run begins in the log. */
  private logOffset = 0;

  constructor(
    readonly spec: ProcessSpec,
    readonly logFile: string,
    private readonly track: (group: number) => void,
  ) {
    this.start();
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  get uptimeMs(): number {
    return this.pid === undefined ? 0 : monotonicMs() - this.spawnedAtMs;
  }

  /** What to tell the user, if it has exited lately. */
  get exitNotice(): string | undefined {
    const { lastExit, stopping } = this;
    return lastExit && !stopping && monotonicMs() < lastExit.atMs + EXIT_NOTICE_MS
      ? lastExit.notice
      : undefined;
  }

  /** If it has failed to start since that time: how, with its last output. */
  failureSince(sinceMs: number): string | undefined {
    const { lastExit, exits, spec } = this;
    if (!lastExit?.isFailure || lastExit.atMs < sinceMs || this.hasStarted) return undefined;
    if (!this.hasRun) return `${spec.name} ${lastExit.how}`;
    const tries = exits > 1 ? `, ${exits} times in a row` : '';
    const output = this.lastOutput();
    const ending = output === '' ? 'It printed nothing.' : `Its last output:\n${output}`;
    return `${spec.name} ${lastExit.how} while starting${tries}. ${ending}`;
  }

  /** From now on an exit is a crash, and no longer a failure to start. */
  markStarted(): void {
    this.hasStarted = true;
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
    this.logOffset = fstatSync(log).size;
    const child = spawn(program, args, { ...this.spec.options, stdio: ['ignore', log, log], detached: true });
    closeSync(log);
    this.child = child;
    this.spawnedAtMs = monotonicMs();
    this.hasRun ||= child.pid !== undefined;
    if (child.pid !== undefined) this.track(child.pid);
    this.exited = once(child, 'exit')
      .then(
        ([code, signal]) => (code === null ? `was ended by ${signal}` : `exited with code ${code}`),
        (error: Error) => {
          const how = `cannot start ${program} (${error.message})`;
          appendFileSync(this.logFile, `${how}\n`);
          return how;
        },
      )
      .then((how) => {
        this.signal('SIGKILL');
        if (child.pid !== undefined) this.track(-child.pid);
        this.child = undefined;
        if (!this.stopping) this.restartAfterExit(how);
      });
  }

  private restartAfterExit(how: string): void {
    const { name, startRetries = 0 } = this.spec;
    this.exits++;
    const isRetry = !this.hasStarted && this.hasRun && this.exits <= startRetries;
    const delayMs = isRetry ? START_RETRY_DELAY_MS : RESTART_DELAY_MS;
    const time = new Date().toTimeString().slice(0, 8);
    const notice = `${name} ${how} at ${time}, to be restarted after ${delayMs / 1000} s. Its output is in ${this.logFile}`;
    this.lastExit = { atMs: monotonicMs(), how, notice, isFailure: !isRetry };
    this.restart = setTimeout(() => this.start(), delayMs);
  }

  private lastOutput(): string {
    const log = openSync(this.logFile, 'a+');
    const from = Math.max(this.logOffset, fstatSync(log).size - TAIL_BYTES);
    const tail = Buffer.alloc(TAIL_BYTES);
    const length = readSync(log, tail, 0, TAIL_BYTES, from);
    closeSync(log);
    return tail.toString('utf8', 0, length).trim().split('\n').slice(-TAIL_LINES).join('\n');
  }
}

export class Supervisor {
  /** What the start waited for last. */
  awaited: string | undefined;
  isStarting = true;
  private readonly processes: Supervised[] = [];
  private readonly reaper = spawn(process.execPath, [fileURLToPath(new URL('reaper.js', import.meta.url))], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  private readonly reaperExited = once(this.reaper, 'exit');
  private closed = false;

  readonly dir = this.newFolder(tmpdir());
  readonly logDir: string;

  /** Logs in `keptLogDir` outlive the cluster. */
  constructor(keptLogDir?: string) {
    // Without the reaper, an orderly stop still ends every process.
    this.reaper.stdin.on('error', () => undefined);
    this.logDir = resolve(keptLogDir ?? this.dir);
  }

  /** A failure that ends the start has none, since no restart follows it. */
  get exitNotices(): string[] {
    return this.processes
      .filter((each) => !this.isStarting || each.failureSince(0) === undefined)
      .flatMap(({ exitNotice }) => exitNotice ?? []);
  }

  logFileOf(name: string): string {
    return join(this.logDir, `${name}.log`);
  }

  /** A folder that is removed at the end. */
  newFolder(parent: string): string {
    const folder = mkdtempSync(join(parent, 'shardset-dev-'));
    this.tellReaper(folder);
    return folder;
  }

  start(spec: ProcessSpec): Supervised {
    if (this.closed) throw new Error('the cluster is stopping');
    const started = new Supervised(spec, this.logFileOf(spec.name), (group) => this.tellReaper(group));
    this.processes.push(started);
    return started;
  }

  /** Waits for a step of the start. If a process fails to start meanwhile, it throws with that process's last output. */
  async waitFor(
    what: string,
    condition: () => boolean | Promise<boolean>,
    stop?: AbortSignal,
  ): Promise<void> {
    this.awaited = what;
    const check = async (): Promise<boolean> => {
      const [failure] = this.processes.flatMap((each) => each.failureSince(0) ?? []);
      if (failure !== undefined) throw this.startError(failure);
      return Promise.resolve(condition()).catch(() => false);
    };
    if (!(await pollUntil(check, START_TIMEOUT_MS, stop)))
      throw this.startError(`gave up waiting for ${what}`);
  }

  markStarted(): void {
    this.isStarting = false;
    for (const each of this.processes) each.markStarted();
  }

  async close(graceMs: number): Promise<void> {
    this.closed = true;
    await Promise.all(this.processes.map((each) => each.stop(graceMs)));
    this.reaper.stdin.end();
    await this.reaperExited;
  }

  private startError(reason: string): Error {
    const areKept = this.logDir !== resolve(this.dir);
    return new Error(
      `${reason}\n${areKept ? `The logs are in ${this.logDir}` : 'To keep the logs, give --log-dir.'}`,
    );
  }

  private tellReaper(item: number | string): void {
    this.reaper.stdin.write(`${JSON.stringify(item)}\n`);
  }
}
