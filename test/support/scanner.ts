import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { runCommand } from '../../examples/scanner/command.js';
import { scan } from '../../examples/scanner/scan.js';
import { Scope } from './processes.js';

export function writeFiles(dir, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    writeFileSync(join(dir, path), content);
  }
}

export function folderWith(files = {}) {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  writeFiles(scope.dir, files);
  return scope.dir;
}

export const runSpecIn = (manifestFile) => JSON.parse(readFileSync(manifestFile, 'utf8')).items[1].spec;

/** Works through a run's ranges with no cluster, and resolves to the details of those that were parked. */
export async function workInProcess({ ranges, metadata }, { allowsSplits = true } = {}) {
  const { PermanentFailure, ShardSetError } = await import('shardset/client');
  const left = ranges.map(({ start, end }) => ({
    start: Buffer.from(start, 'hex'),
    end: end ? Buffer.from(end, 'hex') : undefined,
  }));
  const parked = [];
  for (const bounds of left) {
    const range = {
      ...bounds,
      runMetadata: metadata,
      signal: new AbortController().signal,
      held: () => true,
      begin: () => () => undefined,
      contains: (key) => key.compare(range.start) >= 0 && (!range.end || key.compare(range.end) < 0),
      async splitResidual(at) {
        if (!allowsSplits) throw new ShardSetError('too_many_ranges', 'no room');
        left.push({ start: at, end: range.end });
        range.end = at;
      },
    };
    await scan(range).catch((error) => {
      if (!(error instanceof PermanentFailure)) throw error;
      parked.push(error.detail);
    });
  }
  return parked;
}

/** The scanner's command. Its output is in Latin-1, so that any byte can be compared. */
export async function scanInProcess(cwd, args, overrides = {}) {
  const result = { stdout: '', stderr: '' };
  const code = await runCommand(args, {
    cwd,
    signal: new AbortController().signal,
    runManifest: (file) => workInProcess(runSpecIn(file)).then(() => []),
    stdout: async (bytes) => void (result.stdout += bytes.toString('latin1')),
    stderr: (bytes) => void (result.stderr += Buffer.from(bytes).toString('latin1')),
    ...overrides,
  });
  return { code, ...result };
}

const GIT_ENV = {
  PATH: process.env.PATH,
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_AUTHOR_NAME: 'test',
  GIT_AUTHOR_EMAIL: 'test@localhost',
  GIT_COMMITTER_NAME: 'test',
  GIT_COMMITTER_EMAIL: 'test@localhost',
};

export class TestRepository {
  constructor(dir) {
    this.dir = dir;
  }

  static create(dir, ...flags) {
    mkdirSync(dir, { recursive: true });
    const repository = new TestRepository(dir);
    repository.git('init', '-q', '-b', 'main', ...flags);
    return repository;
  }

  gitWith(input, ...args) {
    const options = { cwd: this.dir, env: GIT_ENV, input, encoding: 'utf8', stdio: 'pipe', maxBuffer: 1e9 };
    return execFileSync('git', ['-c', 'protocol.file.allow=always', ...args], options).trim();
  }

  git(...args) {
    return this.gitWith('', ...args);
  }

  /** Returns the commit's id. */
  commit(files) {
    writeFiles(this.dir, files);
    this.git('add', '-A');
    this.git('commit', '-q', '--allow-empty', '-m', 'change');
    return this.git('rev-parse', 'HEAD');
  }

  /** Turns each COMMIT:PATH:LINE into BLOB:LINE, in order. */
  blobLines(findings) {
    const places = findings.split('\n').filter(Boolean);
    const names = places.map((place) => `${place.replace(/:\d+$/, '')}\n`).join('');
    const blobs = this.gitWith(names, 'cat-file', '--batch-check=%(objectname)').split('\n');
    return places.map((place, index) => `${blobs[index]}:${place.split(':').at(-1)}`).sort();
  }

  /** What `git grep` finds in all commits, as BLOB:LINE, each once. */
  grepHistory(pattern) {
    const commits = this.git('rev-list', '--all').split('\n');
    const options = { cwd: this.dir, env: GIT_ENV, encoding: 'utf8', maxBuffer: 1e9 };
    const { stdout } = spawnSync('git', ['grep', '-Inz', '-e', pattern, ...commits], options);
    return [...new Set(this.blobLines(stdout.replace(/\0(\d+)\0.*/g, ':$1')))];
  }
}

/** Branches, merges, copies, reverts and deletions. */
export function writeRandomHistory(repository, random, { commits, filesPerCommit }) {
  const contents = [];
  const data = (text) => `data ${Buffer.byteLength(text)}\n${text}\n`;
  const change = () => {
    const path = `${random.pick(['a', 'a b', 'a/b', 'z'])}/${random.integer(0, filesPerCommit)}.txt`;
    if (random.chance(0.1)) return `D ${path}\n`;
    const lines = Array.from({ length: random.integer(0, 9) }, () =>
      random.chance(0.1) ? 'a needle' : 'hay',
    );
    contents.push([...lines, contents.length].join('\n'));
    return `M 100644 inline ${path}\n${data(random.chance(0.2) ? random.pick(contents) : contents.at(-1))}`;
  };
  let script = '';
  for (let mark = 1; mark <= commits; mark++) {
    const branch = random.chance(0.2) ? `topic-${mark}` : 'main';
    script += `commit refs/heads/${branch}\nmark :${mark}\ncommitter test <test@localhost> ${mark} +0000\n${data('change')}`;
    if (mark > 1) script += `from :${random.integer(Math.max(1, mark - 2), mark - 1)}\n`;
    if (mark > 3 && random.chance(0.3)) script += `merge :${random.integer(1, mark - 3)}\n`;
    script += Array.from({ length: filesPerCommit }, change).join('');
  }
  repository.gitWith(script, 'fast-import', '--quiet', '--force');
}
