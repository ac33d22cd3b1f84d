// Runs the linter beside the other checks, since each uses one core. All of them skip what has not changed.
// `node scripts/check.js lint` and `node scripts/check.js types` run only those.
import { spawn } from 'node:child_process';
import { once } from 'node:events';

const CACHE = 'node_modules/.cache';
const BY_CONTENT = '--cache --cache-strategy content';

const eslint = `eslint --max-warnings 0 ${BY_CONTENT} --cache-location ${CACHE}/eslint .`;
const prettier = `prettier --log-level warn ${BY_CONTENT} --check .`;
const types = ['.', 'ui/page', 'examples/rooms/page'].map(
  (project, index) =>
    `tsc --noEmit --incremental --tsBuildInfoFile ${CACHE}/types-${index}.json -p ${project}`,
);
const GROUPS = { lint: [[eslint], [prettier]], types: [types], all: [[eslint], [...types, prettier]] };

async function runInOrder(commands) {
  for (const command of commands) {
    const [program, ...args] = command.split(' ');
    const [code] = await once(spawn(`node_modules/.bin/${program}`, args, { stdio: 'inherit' }), 'exit');
    if (code !== 0) process.exitCode = 1;
  }
}

await Promise.all(GROUPS[process.argv[2] ?? 'all'].map(runInOrder));
