import { cpSync, mkdirSync, mkdtempSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../support/processes.js';
import { FIRST_RELEASE } from './builds.js';

/** A user's project, which has the build installed as `shardset`. */
export function projectWith(scope, build) {
  const dir = mkdtempSync(join(scope.dir, 'project-'));
  mkdirSync(join(dir, 'node_modules'));
  symlinkSync(build.root, join(dir, 'node_modules/shardset'));
  writeFileSync(join(dir, 'package.json'), JSON.stringify({ type: 'module' }));
  return dir;
}

/** The command that runs one of programs/ on the build's SDK. */
export function programOn(scope, build, name) {
  const dir = projectWith(scope, build);
  cpSync(join(import.meta.dirname, 'programs'), dir, { recursive: true });
  return [process.execPath, join(dir, name)];
}

/** The program that uses all that the release's SDK can store. */
export const countersOf = (release) => (release === FIRST_RELEASE ? 'counters.js' : 'counters-0.2.0.js');

/** Compiles a project as a user of the release would: with its compiler, its settings and its other packages. */
export function compile(project, release, include) {
  for (const name of readdirSync(join(release.root, 'node_modules')))
    symlinkSync(join(release.root, 'node_modules', name), join(project, 'node_modules', name));
  const settings = { ...release.require('./tsconfig.json'), include };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify(settings));
  return run([process.execPath, join(release.root, 'node_modules/typescript/bin/tsc'), '-p', project]);
}
