// The scanner on git repositories. Only the first test starts a cluster.
import { execFileSync } from 'node:child_process';
import {
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Random } from '../sim/random.js';
import { ROOT, run } from '../support/processes.js';
import {
  folderWith,
  runSpecIn,
  scanInProcess,
  TestRepository,
  workInProcess,
  writeRandomHistory,
} from '../support/scanner.js';

const NOTHING_LEFT_OUT = 'left out: 0\n';
const scan = (dir, ...flags) => scanInProcess(dir, [...flags, '.', 'needle']);
const objectFile = ({ dir }, id) => join(dir, '.git/objects', id.slice(0, 2), id.slice(2));

function cloneOf(origin, ...flags) {
  const clone = new TestRepository(folderWith());
  clone.git('clone', '-q', ...flags, `file://${origin.dir}`, '.');
  return clone;
}

describe('--git', () => {
  test('the command scans what each repository has committed', async () => {
    const dir = folderWith({ 'plain/c': 'needle' });
    TestRepository.create(join(dir, 'one')).commit({ 'src/a': 'needle', same: 'needle' });
    TestRepository.create(join(dir, 'deep/two')).commit({ b: 'hay\nneedle' });
    writeFileSync(join(dir, 'one/uncommitted'), 'needle');
    const main = join(ROOT, 'dist/examples/scanner/main.js');
    expect(await run([process.execPath, main, '--pods=1', '--git', dir, 'needle'])).toMatchObject({
      code: 0,
      stdout: 'deep/two/b:2\none/same:1\none/src/a:1\n',
    });
  });

  test('it finds nested, bare and linked repositories, and counts a submodule that is absent', async () => {
    const library = TestRepository.create(folderWith());
    library.commit({ lib: 'needle' });
    const outer = TestRepository.create(folderWith());
    for (const name of ['present', 'absent']) outer.git('submodule', 'add', '-q', library.dir, name);
    outer.commit({ top: 'needle', 'inner/both': 'needle' });
    outer.git('submodule', 'deinit', '-q', 'absent');
    const inner = TestRepository.create(join(outer.dir, 'inner'));
    inner.commit({ own: 'needle' });
    inner.git('worktree', 'add', '-q', '../linked');
    outer.git('clone', '-q', '--bare', library.dir, 'inner/bare.git');
    TestRepository.create(join(outer.dir, 'new'));
    expect(await scan(outer.dir, '--git', '--show-skipped')).toEqual({
      code: 0,
      stdout:
        'inner/bare.git/lib:1\ninner/both:1\ninner/own:1\nlinked/both:1\nlinked/own:1\npresent/lib:1\ntop:1\n',
      stderr: expect.stringMatching(
        /^skipped absent: submodule.*\nskipped new: repository without.*\nleft out: 2\n/,
      ),
    });
  });

  test.each(['--git', '--history'])('%s names each broken repository, and scans the rest', async (flag) => {
    const outer = TestRepository.create(folderWith());
    outer.commit({ a: 'needle' });
    mkdirSync(join(outer.dir, 'empty/.git'), { recursive: true });
    TestRepository.create(join(outer.dir, 'empty/good')).commit({ b: 'needle' });
    mkdirSync(join(outer.dir, 'file'));
    writeFileSync(join(outer.dir, 'file/.git'), 'gitdir: /nowhere');
    TestRepository.create(join(outer.dir, 'head')).commit({ c: 'needle' });
    writeFileSync(join(outer.dir, 'head/.git/refs/heads/main'), 'garbage');
    const { code, stdout, stderr } = await scan(outer.dir, flag);
    expect({ code, stdout: stdout.replace(/^\w{40}:/gm, '') }).toEqual({
      code: 1,
      stdout: 'a:1\nempty/good/b:1\n',
    });
    expect(stderr).toMatch(
      /^skipped empty: broken repo.*\nskipped file: broken repo.*\nskipped head: .*broken/,
    );
  });

  test('names may hold any byte, and the environment of a hook changes nothing', async () => {
    const dir = folderWith();
    const repository = TestRepository.create(join(dir, 'r'));
    writeFileSync(Buffer.from(`${dir}/r/\xfe`, 'latin1'), 'needle');
    const commit = repository.commit({ 'two\nlines': 'hay\nneedle' });
    renameSync(repository.dir, Buffer.from(`${dir}/\xff`, 'latin1'));
    vi.stubEnv('GIT_OBJECT_DIRECTORY', dir);
    onTestFinished(() => void vi.unstubAllEnvs());
    const lines = ['"\\xff/two\\nlines":2\n', '\xff/\xfe:1\n'];
    expect(await scan(dir, '--git')).toEqual({ code: 0, stdout: lines.join(''), stderr: NOTHING_LEFT_OUT });
    expect((await scan(dir, '--history')).stdout).toBe(lines.map((line) => `${commit}:${line}`).join(''));
  });
});

describe('--history', () => {
  test.each(['sha1', 'sha256'])('it equals git grep over all commits, with %s ids', async (format) => {
    const repository = TestRepository.create(folderWith(), `--object-format=${format}`);
    writeRandomHistory(repository, new Random(1), { commits: 30, filesPerCommit: 10 });
    const expected = repository.grepHistory('needle');
    expect(expected.length).toBeGreaterThan(20);
    expect(repository.blobLines((await scan(repository.dir, '--history')).stdout)).toEqual(expected);
  });

  test('it reaches what only a merge, a tag, a replaced commit or a detached worktree holds', async () => {
    const repository = TestRepository.create(folderWith());
    const first = repository.commit({ kept: 'needle 1' });
    const replaced = repository.commit({ hidden: 'needle 2' });
    repository.git('rm', '-q', 'hidden');
    repository.commit({});
    repository.git('checkout', '-q', '-b', 'side', first);
    repository.commit({ side: 'hay' });
    repository.git('merge', '-q', '--no-commit', '--no-ff', 'main');
    const merge = repository.commit({ merged: 'needle 3' });
    repository.git('replace', replaced, first);
    const [blob, inTree] = ['needle 4', 'needle 5'].map((it) =>
      repository.gitWith(it, 'hash-object', '-w', '--stdin'),
    );
    const tree = repository.gitWith(`100644 blob ${inTree}\tloose\n`, 'mktree');
    repository.git('tag', '-am', 'tag', 'inner', blob);
    repository.git('tag', '-am', 'tag', 'outer', 'inner');
    repository.git('tag', '-d', 'inner');
    repository.git('tag', 'tree', tree);
    repository.git('tag', 'a-known-blob', `${first}:kept`);
    const elsewhere = new TestRepository(join(folderWith(), 'w'));
    for (const path of [elsewhere.dir, 'linked']) repository.git('worktree', 'add', '-q', '--detach', path);
    const detached = elsewhere.commit({ detached: 'needle 6' });
    expect(await scan(repository.dir, '--history')).toEqual({
      code: 0,
      stdout: [
        `${detached}:detached:1\n`,
        `${replaced}:hidden:1\n`,
        `${first}:kept:1\n`,
        `${tree}:loose:1\n`,
        `${merge}:merged:1\n`,
        `${blob}:refs/tags/outer:1\n`,
      ].join(''),
      stderr: NOTHING_LEFT_OUT,
    });
  });

  test('--ref chooses refs, and refuses what names no single one', async () => {
    const repository = TestRepository.create(folderWith());
    const first = repository.commit({ a: 'needle' });
    repository.git('update-ref', 'refs/tags/--all', first);
    for (const kind of ['tag', 'branch']) repository.git(kind, 'twice');
    repository.commit({ b: 'needle too' });
    expect(await scan(repository.dir, '--ref=--all')).toMatchObject({ code: 0, stdout: `${first}:a:1\n` });
    for (const ref of ['nope', '--branches', '^main', 'main~1..main', ''])
      expect(await scan(repository.dir, '--ref=main', `--ref=${ref}`)).toEqual({
        code: 2,
        stdout: '',
        stderr: expect.stringContaining(`has the ref "${ref}"`),
      });
    expect((await scan(repository.dir, '--ref=twice')).stderr).toContain('the ref twice is ambiguous');
    TestRepository.create(join(repository.dir, 'other')).commit({});
    expect(await scan(repository.dir, '--ref=--all')).toMatchObject({
      code: 1,
      stdout: `${first}:a:1\n`,
      stderr: expect.stringContaining('skipped other: unknown or broken ref (--all)'),
    });
  });

  test('a missing or damaged object costs only itself', async () => {
    const repository = TestRepository.create(folderWith());
    const lost = repository.commit({});
    const long = Array.from({ length: 50_000 }, (_, index) => index).join('\n');
    const head = repository.commit({ blob: 'needle 1', cut: long, 'tree/a': 'needle 2', z: 'needle 3' });
    const [blob, cut, tree] = ['blob', 'cut', 'tree'].map((path) =>
      repository.git('rev-parse', `HEAD:${path}`),
    );
    const half = readFileSync(objectFile(repository, cut)).subarray(0, 50_000);
    for (const id of [lost, blob, cut, tree]) rmSync(objectFile(repository, id));
    writeFileSync(objectFile(repository, cut), half);
    writeFileSync(join(repository.dir, '.git/refs/heads/dangling'), `${'1'.repeat(40)}\n`);
    const { code, stdout, stderr } = await scan(repository.dir, '--history');
    expect({ code, stdout, named: stderr.match(/(?<=^skipped )\S+(?=: missing)/gm).sort() }).toEqual({
      code: 1,
      stdout: `${head}:z:1\n`,
      named: [`${lost}:.`, `${'1'.repeat(40)}:.`, `${head}:blob`, `${head}:cut`, `${head}:tree`].sort(),
    });
  });

  test.each(['blob:none', 'tree:0'])('a partial clone (%s) is never filled by a fetch', async (filter) => {
    const origin = TestRepository.create(folderWith());
    origin.git('config', 'uploadpack.allowFilter', 'true');
    origin.commit({ a: 'old needle' });
    const head = origin.commit({ a: 'new needle' });
    const clone = cloneOf(origin, `--filter=${filter}`);
    const before = clone.git('count-objects', '-v');
    expect({ ...(await scan(clone.dir, '--history')), objects: clone.git('count-objects', '-v') }).toEqual({
      code: 1,
      stdout: `${head}:a:1\n`,
      stderr: expect.stringContaining('left out: 1\n  missing or damaged git object: 1\n'),
      objects: before,
    });
  });
});

describe('--state', () => {
  function setUp(repository = TestRepository.create(folderWith())) {
    const state = join(folderWith(), 'new/state');
    const args = ['--history', `--state=${state}`, '.', 'needle'];
    const again = (flags = [], overrides = {}) =>
      scanInProcess(repository.dir, [...flags, ...args], overrides);
    const stored = () =>
      readdirSync(join(state, 'findings')).map((name) =>
        readFileSync(join(state, 'findings', name), 'latin1'),
      );
    return { repository, state, again, stored };
  }

  test('a later scan takes only new blobs, and stores what it prints', async () => {
    const { repository, again, stored } = setUp();
    symlinkSync('needle link', join(repository.dir, 'link'));
    const first = repository.commit({ a: 'needle' });
    repository.commit({ a: 'hay' });
    expect((await again()).stdout).toBe(`${first}:a:1\n`);
    expect(await again()).toEqual({ code: 0, stdout: '', stderr: NOTHING_LEFT_OUT });
    repository.git('checkout', '-q', '-b', 'topic');
    const next = repository.commit({ restored: 'needle', 'was-link': 'needle link' });
    expect((await again()).stdout).toBe(`${next}:was-link:1\n`);
    expect(stored().sort()).toEqual([`${first}:a:1\n`, `${next}:was-link:1\n`].sort());
  });

  test('it survives a force push, and the pruning of the old watermark', async () => {
    const { repository, again } = setUp();
    const base = repository.commit({ a: 'needle 1' });
    repository.commit({ b: 'needle 2' });
    await again();
    repository.git('reset', '-q', '--hard', base);
    const forced = repository.commit({ c: 'needle 3' });
    expect((await again()).stdout).toBe(`${forced}:c:1\n`);
    repository.git('reset', '-q', '--hard', base);
    const last = repository.commit({ d: 'needle 4' });
    repository.git('reflog', 'expire', '--expire=now', '--all');
    repository.git('gc', '-q', '--prune=now');
    expect(await again()).toEqual({
      code: 0,
      stdout: `${base}:a:1\n${last}:d:1\n`,
      stderr: expect.stringContaining('has lost the watermark of HEAD, refs/heads/main'),
    });
    expect(await again()).toEqual({ code: 0, stdout: '', stderr: NOTHING_LEFT_OUT });
  });

  test.each(['HEAD:dir/b', 'HEAD:dir', 'HEAD'])(
    'only refs that reach the unreadable %s stay behind',
    async (name) => {
      const { repository, again } = setUp();
      repository.commit({ a: 'needle 1' });
      repository.git('checkout', '-q', '-b', 'topic');
      const topic = repository.commit({ 'dir/b': 'needle 2' });
      const file = objectFile(repository, repository.git('rev-parse', name));
      repository.git('rm', '-rq', 'dir');
      repository.commit({});
      renameSync(file, `${file}.away`);
      expect((await again()).code).toBe(1);
      expect(await again()).toMatchObject({ code: 1, stdout: '' });
      renameSync(`${file}.away`, file);
      expect(await again()).toMatchObject({ code: 0, stdout: `${topic}:dir/b:1\n` });
    },
  );

  test('a shallow clone is counted, and what a deeper fetch brings is scanned', async () => {
    const origin = TestRepository.create(folderWith());
    const [old, head] = [origin.commit({ a: 'old needle' }), origin.commit({ a: 'new needle' })];
    const { repository, again } = setUp(cloneOf(origin, '--depth=1'));
    expect(await again()).toEqual({
      code: 0,
      stdout: `${head}:a:1\n`,
      stderr: 'left out: 1\n  history that a shallow clone lacks: 1\n',
    });
    repository.git('fetch', '-q', '--unshallow');
    expect((await again()).stdout).toBe(`${old}:a:1\n`);
  });

  test('no watermark moves if the run is unfinished or interrupted, or the findings cannot be stored', async () => {
    const { repository, state, again } = setUp();
    const head = repository.commit({ a: 'needle' });
    expect((await again([], { runManifest: async () => ['range 0: Poisoned'] })).code).toBe(1);
    const stop = new AbortController();
    expect((await again([], { signal: stop.signal, stdout: async () => stop.abort() })).code).toBe(130);
    async function spoilFolder() {
      rmSync(join(state, 'findings'), { recursive: true });
      writeFileSync(join(state, 'findings'), '');
    }
    expect((await again([], { stdout: spoilFolder })).code).toBe(2);
    rmSync(join(state, 'findings'));
    expect((await again()).stdout).toBe(`${head}:a:1\n`);
  });

  test('another pattern or flag has watermarks of its own', async () => {
    const { repository, again } = setUp();
    const head = repository.commit({ a: 'NEEDLE' });
    await again();
    expect(await again(['-i'])).toEqual({
      code: 0,
      stdout: `${head}:a:1\n`,
      stderr: expect.stringContaining('another pattern or other flags'),
    });
    expect(await again()).toEqual({ code: 0, stdout: '', stderr: NOTHING_LEFT_OUT });
  });

  test('two scans at once both keep their findings and watermarks', async () => {
    const { repository, again, stored } = setUp();
    const main = repository.commit({ a: 'needle 1' });
    repository.git('switch', '-q', '--orphan', 'topic');
    const topic = repository.commit({ b: 'needle 2' });
    async function runManifest(file) {
      await again(['--ref=topic']);
      return workInProcess(runSpecIn(file));
    }
    await again(['--ref=main'], { runManifest });
    expect(stored().sort()).toEqual([`${main}:a:1\n`, `${topic}:b:1\n`].sort());
    expect((await again()).stdout).toBe('');
  });

  test.each([
    ['{"formatVersion": 2}', 'has format version 2'],
    ['{"formatVersion": 1, "scans": [{}]}', 'is damaged'],
    ['{"formatV', 'is damaged'],
  ])('the state %s is refused, and left as it is', async (text, message) => {
    const { repository, state, again } = setUp();
    repository.commit({ a: 'needle' });
    mkdirSync(state, { recursive: true });
    writeFileSync(join(state, 'state.json'), text);
    expect({ ...(await again()), text: readFileSync(join(state, 'state.json'), 'utf8') }).toEqual({
      code: 2,
      stdout: '',
      stderr: expect.stringContaining(message),
      text,
    });
  });
});

test('with no split to be had, paths that are too long still cost only themselves', async () => {
  const dir = folderWith({ 'top/a': 'needle', 'top/z': 'needle' });
  const script = `cd top; for i in {1..17}; do mkdir ${'n'.repeat(239)}; cd n*; mkfifo pipe; done`;
  execFileSync('bash', ['-c', script], { cwd: dir });
  onTestFinished(() => void execFileSync('rm', ['-rf', join(dir, 'top')]));
  const runManifest = (file) => workInProcess(runSpecIn(file), { allowsSplits: false }).then(() => []);
  expect(await scanInProcess(dir, ['.', 'needle'], { runManifest })).toEqual({
    code: 1,
    stdout: 'top/a:1\ntop/z:1\n',
    stderr: expect.stringContaining('left out: 17\n  device, pipe or socket: 16\n  unreadable: 1\n'),
  });
});
