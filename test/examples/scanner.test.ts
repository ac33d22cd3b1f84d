import { execFileSync } from 'node:child_process';
import { readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT, run } from '../support/processes.js';
import { folderWith } from '../support/scanner.js';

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
  expect(code).toBe(0);
  expect(stdout).toBe('a/b.txt:2\na/b.txt:4\na.txt:1\n"forged\\nname":1\nlong:2\nwide.txt:2\n');
  expect(stderr).toMatch(
    /\[#{24}\] Done: (\d+)\/\1 ranges done\nleft out: 2\n {2}binary file: 1\n {2}symbolic link: 1\n$/,
  );
});

test('a folder that cannot be read is parked alone, and the scan says that it is not whole', async () => {
  const dir = folderWith({ 'top/a': 'needle', 'top/z': 'needle' });
  // Root may read anything, but not by a path that is this long.
  const name = 'n'.repeat(239);
  execFileSync('bash', ['-c', `cd top; for i in {1..17}; do mkdir ${name}; cd ${name}; done`], { cwd: dir });
  onTestFinished(() => void execFileSync('rm', ['-rf', join(dir, 'top')]));
  const { code, stdout, stderr } = await scan(dir, 'top', 'needle');
  expect(code).toBe(1);
  expect(stdout).toBe('a:1\nz:1\n');
  expect(stderr).toMatch(
    /RangesParked[^]*ENAMETOOLONG[^]*left out: 1\n {2}unreadable: 1\nerror: the findings are not complete/,
  );
});

test.each([
  [['absent', 'x'], 'absent is not a folder'],
  [['.', '('], 'Invalid regular expression'],
  [['.'], 'usage:'],
  [['--state=state', '.', 'x'], '--state needs --history'],
  [['--git', '.', 'x'], 'holds no git repository'],
])('%j is refused', async (args, message) => {
  expect(await scan(folderWith({}), ...args)).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining(message),
  });
});
