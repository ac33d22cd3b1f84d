import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE } from '../cluster/programs.js';

/** Returns a folder that holds `node` of this major version, from the npm package of that name. */
export function nodeBinDir(major) {
  const prefix = join(CACHE, `node-${major}`);
  const platformPackage = `node-${process.platform}-${process.arch}`;
  const dir = join(prefix, 'node_modules', platformPackage, 'bin');
  // The package `node` is an install script that fetches this one.
  if (!existsSync(join(dir, 'node'))) {
    execFileSync(
      'npm',
      ['install', '--prefix', prefix, '--no-audit', '--no-fund', `${platformPackage}@${major}`],
      { stdio: ['ignore', 2, 2] },
    );
  }
  return dir;
}
