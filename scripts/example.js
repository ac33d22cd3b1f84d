// Runs an example's main.js under `shardset dev`. The caller's flags come last, so they win.
import { fileURLToPath } from 'node:url';

const [name, ...flags] = process.argv.slice(2);
const path = (relative) => fileURLToPath(new URL(`../${relative}`, import.meta.url));
const app = [process.execPath, path(`dist/examples/${name}/main.js`)];

// npm runs scripts in the package's folder, and says where it was called from.
process.chdir(process.env.INIT_CWD ?? '.');
process.argv.splice(
  2,
  Infinity,
  'dev',
  `--file=${path(`examples/${name}/shardset.yaml`)}`,
  ...flags,
  '--',
  ...app,
);
await import('../dist/cli/main.js');
