import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { CACHE } from '../cluster/programs.js';
import { ROOT } from '../support/processes.js';

const COMMITS = {
  '0.1.0': '92e3586f2b866d63b1f45204112cf2c3e6fc1c75',
  '0.2.0': 'ec368278a05c1b90c6f26d6ee4eb896a0ae18e10',
};

function buildAt(name, root) {
  const require = createRequire(join(root, 'package.json'));
  return {
    name,
    root,
    shardset: [process.execPath, join(root, 'dist/cli/main.js')],
    /** Resolves as the build's own code would, and bypasses Vitest's loader. */
    require,
    /** For a module that has moved since a release. */
    requireAny: (...paths) => require(paths.find((path) => existsSync(join(root, path)))),
  };
}

export const TODAY = buildAt('today', ROOT);

export const RELEASES = Object.entries(COMMITS).map(([version, commit]) => ({
  ...buildAt(version, join(CACHE, `release-${commit}-${process.platform}-${process.arch}`)),
  commit,
}));

/** The first release has no transfer, front door, codec or alarms. */
export const [FIRST_RELEASE, ...RELEASES_SINCE_0_2] = RELEASES;

export const openApiOf = (build) =>
  JSON.parse(build.requireAny('./dist/sidecar/api/openapi.js', './dist/sidecar/openapi.js').openApiJson());
