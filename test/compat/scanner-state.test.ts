import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { folderWith, TestRepository } from '../support/scanner.js';
import { RELEASES_SINCE_0_2, TODAY } from './builds.js';

test.each(RELEASES_SINCE_0_2)(
  "the scanners of $name and of today go on from each other's watermarks",
  async (release) => {
    const dir = folderWith();
    const [root, state] = [join(dir, 'repositories'), join(dir, 'state')];
    const repository = TestRepository.create(join(root, 'zoë'));
    for (const [index, build] of [release, TODAY, release].entries()) {
      const commit = repository.commit({ [`file-${index}`]: `hay ${index}\nNeedle\n` });
      const main = join(build.root, 'dist/examples/scanner/main.js');
      const scan = await run([
        process.execPath,
        main,
        '--pods=1',
        '--history',
        '-i',
        `--state=${state}`,
        root,
        'needle',
      ]);
      expect(scan, build.name).toMatchObject({ code: 0, stdout: `${commit}:zoë/file-${index}:2\n` });
      expect(readdirSync(join(state, 'findings'))).toHaveLength(index + 1);
    }
  },
);
