import { join } from 'node:path';
import { inject } from 'vitest';
import { SHARD_RANGES, SHARD_RUNS, SHARD_SETS } from '../../kube/resources.js';
import { until } from '../support/http.js';
import { ROOT } from '../support/processes.js';
import { launchControlPlane, succeeds } from './launch.js';

const OPENSHIFT_ADMISSION = '--enable-admission-plugins=OwnerReferencesPermissionEnforcement';

/** A real control plane with the CRDs installed, and the rights of the operator and the sidecar. */
export async function startControlPlane(scope, flags = []) {
  const plane = await launchControlPlane(scope, inject('binaries'), {
    flags: [OPENSHIFT_ADMISSION, ...flags],
  });
  await plane.kubectl(['apply', '-f', join(ROOT, 'crds'), '-f', join(ROOT, 'test/cluster/rbac.yaml')]);
  for (const resource of [SHARD_SETS, SHARD_RUNS, SHARD_RANGES])
    await until('the CRD to be served', () => succeeds(plane.client.list(resource, {})));
  return plane;
}
