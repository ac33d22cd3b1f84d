import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folderWith, runSpecIn, scanInProcess, workInProcess } from '../support/scanner.js';

test('with the default limits, a pattern that is too slow for one file costs none of 100 neighbours, and parks its range', async () => {
  const names = Array.from({ length: 100 }, (_, index) => `f${100 + index}`);
  const dir = folderWith(Object.fromEntries(names.map((name) => [name, 'db_password'])));
  writeFileSync(join(dir, 'f140-slow'), 'x'.repeat(400_000));
  let parked;
  const runManifest = async (file) => {
    parked = await workInProcess(runSpecIn(file));
    return [];
  };
  expect({ ...(await scanInProcess(dir, ['.', '\\w+_password'], { runManifest })), parked }).toEqual({
    code: 1,
    stdout: names.map((name) => `${name}:1\n`).join(''),
    stderr:
      'skipped f140-slow: pattern too slow (line 1)\nleft out: 1\n  pattern too slow: 1\nerror: the findings are not complete\n',
    parked: ['skipped pattern too slow: f140-slow'],
  });
});
