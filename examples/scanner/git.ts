// Runs git so that it reads one repository as it is stored, and never fetches.
import { execFile, spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';

const MAX_OUTPUT_BYTES = 256 * 1024 * 1024;
/** Up to this much unwanted output is read and dropped. For more, it is cheaper to start git again. */
const MAX_DRAINED_BYTES = 1024 * 1024;
const GIT_TIMEOUT_MS = 600_000;

export class GitError extends Error {}

function environment(): NodeJS.ProcessEnv {
  // In a hook, variables such as GIT_DIR would point every call at the hook's repository.
  const inherited = Object.entries(process.env).filter(([name]) => !/^GIT_(?!CONFIG|EXEC_PATH)/.test(name));
  return {
    ...Object.fromEntries(inherited),
    LC_ALL: 'C',
    GIT_NO_LAZY_FETCH: '1',
    // For a git that is too old to know the variable above.
    GIT_ALLOW_PROTOCOL: '',
    // A replacement would hide the object that it stands for.
    GIT_NO_REPLACE_OBJECTS: '1',
    GIT_REF_PARANOIA: '1',
  };
}

function causeIn(stderr: string): string | undefined {
  return /^(?:fatal|error): (.*)/m.exec(stderr)?.[1];
}

export interface GitOutput {
  /** In Latin-1, which keeps each byte of a name as it is. */
  stdout: string;
  stderr: string;
}

/** Rejects with a GitError if git fails, and with another error if there is no git. */
export function git(...args: string[]): Promise<GitOutput> {
  const options = { env: environment(), maxBuffer: MAX_OUTPUT_BYTES, timeout: GIT_TIMEOUT_MS };
  return new Promise((resolve, reject) => {
    execFile('git', args, { ...options, encoding: 'buffer' }, (error, stdout, stderr) => {
      if (!error) resolve({ stdout: stdout.toString('latin1'), stderr: stderr.toString() });
      else if (error.code === 'ENOENT') reject(new Error('git is not installed'));
      else reject(new GitError(causeIn(stderr.toString()) ?? `git ended with ${error.signal ?? error.code}`));
    });
  });
}

/** One `git cat-file --batch`, for one object at a time. It is started again after an object has made it fail. */
export class ObjectReader {
  private running: { child: ChildProcessWithoutNullStreams; chunks: AsyncIterator<Buffer> } | undefined;
  private buffered: Buffer = Buffer.alloc(0);

  constructor(readonly gitDir: string) {}

  async read(id: string): Promise<{ type: string; content: Buffer }> {
    const { type, size } = await this.request(id);
    if (type === 'blob' || size > MAX_OUTPUT_BYTES) {
      await this.drop(size + 1);
      if (type === 'blob') return { type, content: Buffer.alloc(0) };
      throw new GitError(`${id} is too large`);
    }
    const chunks: Buffer[] = [];
    for await (const chunk of this.content(size)) chunks.push(chunk);
    return { type, content: Buffer.concat(chunks) };
  }

  /** The content of a blob, which `read` leaves out. */
  async *stream(id: string): AsyncGenerator<Buffer> {
    yield* this.content((await this.request(id)).size);
  }

  close(): void {
    this.running?.child.kill('SIGKILL');
    this.running?.child.stdout.destroy();
    this.running = undefined;
    this.buffered = Buffer.alloc(0);
  }

  private async request(id: string): Promise<{ type: string; size: number }> {
    if (!this.running) {
      const child = spawn('git', [`--git-dir=${this.gitDir}`, 'cat-file', '--batch'], { env: environment() });
      // Either error also ends the output, and is handled where that is read.
      for (const emitter of [child, child.stdin]) emitter.on('error', () => undefined);
      child.stderr.resume();
      this.running = { child, chunks: child.stdout[Symbol.asyncIterator]() as AsyncIterator<Buffer> };
    }
    this.running.child.stdin.write(`${id}\n`);
    while (!this.buffered.includes(0x0a)) await this.fill(id);
    const [, type = '', size] = this.take(this.buffered.indexOf(0x0a) + 1)
      .toString()
      .split(' ');
    if (size === undefined) throw new GitError(`git cannot read ${id}`);
    return { type, size: Number(size) };
  }

  private async *content(size: number): AsyncGenerator<Buffer> {
    let left = size;
    try {
      while (left > 0) {
        if (this.buffered.length === 0) await this.fill('the whole object');
        const chunk = this.take(left);
        left -= chunk.length;
        yield chunk;
      }
    } finally {
      // A newline follows each object.
      if (this.running) await this.drop(left + 1);
    }
  }

  private async drop(bytes: number): Promise<void> {
    if (bytes > MAX_DRAINED_BYTES) return this.close();
    for (let left = bytes; left > 0; left -= this.take(left).length)
      if (this.buffered.length === 0) await this.fill('the whole object');
  }

  private take(atMost: number): Buffer {
    const taken = this.buffered.subarray(0, atMost);
    this.buffered = this.buffered.subarray(taken.length);
    return taken;
  }

  private async fill(what: string): Promise<void> {
    const timer = setTimeout(() => this.close(), GIT_TIMEOUT_MS);
    const next = await this.running?.chunks.next().catch(() => undefined);
    clearTimeout(timer);
    if (!next || next.done) {
      this.close();
      throw new GitError(`git cannot read ${what}`);
    }
    this.buffered = this.buffered.length === 0 ? next.value : Buffer.concat([this.buffered, next.value]);
  }
}
