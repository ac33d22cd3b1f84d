import { until } from './http.js';
import { SHARDSET } from './processes.js';

/** Starts `shardset dev --json` on free ports, and returns what it printed. */
export async function startDev(scope, args, env = {}) {
  const proc = scope.spawn([...SHARDSET, 'dev', '--json', '--port=0', ...args], {
    TMPDIR: scope.dir,
    ...env,
  });
  scope.defer(() => proc.end('SIGTERM'));
  await until(
    () => `shardset dev: ${proc.stderr}`,
    () => proc.stdout.endsWith('\n') || !proc.alive,
  );
  if (!proc.alive) throw new Error(proc.stderr);
  return { proc, cluster: proc.logs[0] };
}
