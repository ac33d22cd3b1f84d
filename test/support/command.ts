import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from './http.js';
import { run, SHARDSET } from './processes.js';

/** Runs `shardset` against the set, as its administrator. */
export function commandFor({ plane, scope, namespace }) {
  const kubeconfig = plane.kubeconfig ?? join(scope.dir, 'admin.kubeconfig');
  if (!plane.kubeconfig) {
    const config = {
      clusters: [{ name: 'c', cluster: { server: plane.url, 'insecure-skip-tls-verify': true } }],
      users: [{ name: 'u', user: {} }],
      contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
      'current-context': 'x',
    };
    writeFileSync(kubeconfig, JSON.stringify(config));
  }
  return async (line) => {
    const { code, stdout, stderr } = await run([
      ...SHARDSET,
      ...line.split(' '),
      '-n',
      namespace,
      '--kubeconfig',
      kubeconfig,
    ]);
    if (code !== 0) throw new Error(stderr);
    return line.endsWith('-o json') ? JSON.parse(stdout) : stdout;
  };
}

/** Runs the command until its output is as wanted, and returns that. */
export async function untilPrints(shardset, line, isWanted) {
  let output;
  await until(
    () => `other output from ${line} than ${JSON.stringify(output)}`,
    async () => isWanted((output = await shardset(line))),
  );
  return output;
}
