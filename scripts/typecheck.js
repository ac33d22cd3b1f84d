// Checks the types of the product and of its two pages. What has not changed since the last check is not checked again.
import { spawnSync } from 'node:child_process';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

for (const [index, project] of ['.', 'ui/page', 'examples/rooms/page'].entries()) {
  const cache = ['--incremental', '--tsBuildInfoFile', `node_modules/.cache/types-${index}.json`];
  const { status } = spawnSync(process.execPath, [tsc, '--noEmit', ...cache, '-p', project], {
    stdio: 'inherit',
  });
  if (status !== 0) process.exitCode = 1;
}
