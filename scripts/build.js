// Compiles into dist/ unless it is up to date. Types are checked by `npm run typecheck`, not here.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const STAMP = 'dist/.sources';
const TSC = 'node_modules/typescript/bin/tsc';

const { include } = JSON.parse(readFileSync('tsconfig.json', 'utf8'));
const sources = include
  .filter((dir) => existsSync(dir))
  .flatMap((dir) => readdirSync(dir, { recursive: true }).map((file) => join(dir, file)))
  .filter((file) => /\.(ts|html|css)$/.test(file));
const hash = createHash('sha256');
// The bundles hold code of their dependencies.
const settings = ['tsconfig.json', 'package-lock.json', 'scripts/bundle.js'];
for (const file of [...settings, ...sources.sort()]) hash.update(file).update(readFileSync(file));
const digest = hash.digest('hex');

if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== digest) {
  rmSync('dist', { recursive: true, force: true });
  // The page is compiled apart, since only it may see the browser's globals.
  for (const project of ['ui/page', '.'])
    execFileSync(process.execPath, [TSC, '--noCheck', '-p', project], { stdio: ['ignore', 2, 2] });
  const { bundleRooms, bundleSidecar } = await import('./bundle.js');
  await Promise.all([bundleSidecar('dist'), bundleRooms('dist')]);
  chmodSync('dist/cli/main.js', 0o755);
  writeFileSync(STAMP, digest);
}
