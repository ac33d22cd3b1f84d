import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../support/processes.js';

const read = (...path) => readFileSync(join(ROOT, ...path), 'utf8');
const { version } = JSON.parse(read('package.json'));
const lock = JSON.parse(read('package-lock.json'));

test("the lock file and the examples' manifests have the package's version", () => {
  const images = readdirSync(join(ROOT, 'examples'), { recursive: true })
    .filter((file) => file.endsWith('.yaml'))
    .flatMap((file) => read('examples', file).match(/(?<=image: )shardset:\S+/g) ?? []);
  expect({ lock: lock.version, images: [...new Set(images)] }).toEqual({
    lock: version,
    images: [`shardset:${version}`],
  });
});

// npm can drop other platforms' packages from a lock file, and the image is built for both.
test('each native package that is locked for amd64 is locked for arm64 too', () => {
  const forAmd64 = Object.keys(lock.packages).filter((path) => path.includes('linux-x64'));
  expect(forAmd64).toContain('node_modules/@lmdb/lmdb-linux-x64');
  expect(forAmd64.filter((path) => !lock.packages[path.replace('linux-x64', 'linux-arm64')])).toEqual([]);
});
