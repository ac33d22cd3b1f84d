import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { call, until } from './http.js';
import { ROOT, SHARDSET } from './processes.js';

/** Starts `shardset dev --json` on free ports, and returns what it printed. */
export async function startDev(scope, args, env = {}, command = [...SHARDSET, 'dev']) {
  const proc = scope.spawn([...command, '--json', '--port=0', ...args], {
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

/** As `npm run example:NAME` does, once it has built. */
export const startExample = (scope, name, args, env) =>
  startDev(scope, args, env, [process.execPath, join(ROOT, 'scripts/example.js'), name]);

/** Presses a button of the live page. */
export async function act(cluster, action, pod) {
  const { status, body } = await call(`${cluster.ui.url}/actions`, { action, pod });
  if (status !== 200) throw new Error(`${action}: ${JSON.stringify(body)}`);
}

export const manifestOf = (example) => ['-f', join(ROOT, 'examples', example, 'shardset.yaml')];

/** The JSON lines that a pod's app has printed. */
export const logOf = (cluster, pod) =>
  readFileSync(join(dirname(cluster.kubeconfig), `${pod.name}.app.log`), 'utf8')
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
