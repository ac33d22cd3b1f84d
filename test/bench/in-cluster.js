import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { newSet, startRealPlane } from './tools.js';

/**
 * A set on the real API server whose sidecars find a service account where a pod does, and so never load the
 * kubeconfig library. Each runs in a mount namespace of its own, given by `wrapper`.
 */
export async function inClusterSet(scope) {
  const plane = await startRealPlane(scope);
  const set = await newSet(scope, plane);
  await plane.kubectl([
    'create',
    'clusterrolebinding',
    'bench',
    '--clusterrole=shardset-sidecar',
    `--serviceaccount=${set.namespace}:default`,
  ]);
  writeFileSync(
    join(scope.dir, 'token'),
    await plane.kubectl(['-n', set.namespace, 'create', 'token', 'default']),
  );
  await set.startOperator();
  set.plane = { ...plane, flagsFor: () => [] };
  const account = '/var/run/secrets/kubernetes.io/serviceaccount';
  const script = `mount -t tmpfs none /var/run && mkdir -p ${account} && cp "$1" ${account}/token && cp "$2" ${account}/ca.crt &&
    echo "$3" > ${account}/namespace && export KUBERNETES_SERVICE_HOST=127.0.0.1 KUBERNETES_SERVICE_PORT="$4" &&
    unset KUBECONFIG && shift 4 && exec "$@"`;
  const facts = [join(scope.dir, 'token'), plane.caFile, set.namespace, new URL(plane.url).port];
  return { set, wrapper: ['unshare', '--map-root-user', '--mount', 'sh', '-c', script, 'sh', ...facts] };
}
