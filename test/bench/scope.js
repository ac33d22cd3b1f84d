import { once } from 'node:events';
import { join } from 'node:path';
import { ROOT } from '../support/processes.ts';

export { Scope } from '../support/processes.ts';

/** An example under `shardset dev`, on free ports. */
export async function startDev(scope, example, flags = []) {
  const proc = scope.spawn([
    process.execPath,
    join(ROOT, 'scripts/example.js'),
    example,
    '--json',
    '--port=0',
    ...flags,
  ]);
  scope.defer(() => proc.end('SIGTERM'));
  await Promise.race([once(proc.child.stdout, 'data'), proc.exited]);
  if (!proc.alive) throw new Error(proc.stderr);
  return proc.logs[0];
}
