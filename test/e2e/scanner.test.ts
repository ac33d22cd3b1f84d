import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT, run, Scope } from '../support/processes.js';

function folderWith(files) {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(scope.dir, path)), { recursive: true });
    writeFileSync(join(scope.dir, path), content);
  }
  return scope.dir;
}

async function scan(cwd, ...args) {
  const TMPDIR = folderWith({});
  const result = await run(
    ['npm', 'run', '-s', '--prefix', ROOT, 'example:scanner', '--', '--pods=1', ...args],
    { cwd, env: { TMPDIR } },
  );
  expect(readdirSync(TMPDIR).filter((name) => name.startsWith('shardset'))).toEqual([]);
  return result;
}

test('it prints each finding in a tree once, and its progress apart', async () => {
  const dir = folderWith({
    'tree/a/b.txt': 'hay\nneedle\n\nneedle',
    'tree/a.txt': '\ufeffneedle\r\n',
    'tree/wide.txt': Buffer.from('\ufeffhay\nneedle\n', 'utf16le'),
    'tree/binary': '\0\nneedle\n',
    'tree/forged\nname': 'needle',
    'tree/long': `${'x'.repeat(200_000)}\nneedle`,
    'tree/empty': '',
  });
  symlinkSync('..', join(dir, 'tree/a/loop'));
  const { code, stdout, stderr } = await scan(dir, 'tree', '^needle$');
  expect([code, stdout]).toEqual([
    0,
    'a/b.txt:2\na/b.txt:4\na.txt:1\n"forged\\nname":1\nlong:2\nwide.txt:2\n',
  ]);
  expect(stderr).toMatch(/\[#{24}\] Done: (\d+)\/\1 ranges done\n$/);
});

test('with --git it scans what each repository has committed', async () => {
  const dir = folderWith({ 'one/src/a': 'needle', 'deep/two/b': 'hay\nneedle', 'plain/c': 'needle' });
  for (const repository of ['one', 'deep/two']) {
    const git = (...args) =>
      execFileSync('git', [
        '-C',
        join(dir, repository),
        '-c',
        'user.name=test',
        '-c',
        'user.email=test@localhost',
        ...args,
      ]);
    git('init', '-q');
    git('add', '.');
    git('commit', '-qm', 'files');
    writeFileSync(join(dir, repository, 'uncommitted'), 'needle');
  }
  expect(await scan(dir, '--git', '.', 'needle')).toMatchObject({
    code: 0,
    stdout: 'deep/two/b:2\none/src/a:1\n',
  });
});

test('a folder that cannot be read is parked alone, and the scan says that it is not whole', async () => {
  const dir = folderWith({ 'top/a': 'needle', 'top/z': 'needle' });
  // Root may read anything, but not by a path that is this long.
  const name = 'n'.repeat(239);
  execFileSync('bash', ['-c', `cd top; for i in {1..17}; do mkdir ${name}; cd ${name}; done`], { cwd: dir });
  onTestFinished(() => void execFileSync('rm', ['-rf', join(dir, 'top')]));
  const { code, stdout, stderr } = await scan(dir, 'top', 'needle');
  expect([code, stdout]).toEqual([1, 'a:1\nz:1\n']);
  expect(stderr).toMatch(/RangesParked[^]*ENAMETOOLONG[^]*the findings are not complete/);
});

test.each([
  [['absent', 'x'], 'absent is not a folder'],
  [['.', '('], 'Invalid regular expression'],
  [['.'], 'usage:'],
  [['--git', '.', 'x'], 'holds no git repository'],
])('%j is refused', async (args, message) => {
  expect(await scan(folderWith({}), ...args)).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining(message),
  });
});
