import { FormatError, Problem } from '../../core/errors.js';
import { DNS_SUBDOMAIN, SET_NAME } from '../../core/kube/names.js';
import type { Lease } from '../../core/kube/objects.js';
import { checkImmutable, parseSpec, type Spec } from '../../core/resource/spec.js';
import { checkRoom } from '../../core/runs/caps.js';
import { checkRunChange, parseRunSpec, type RunSpec } from '../../core/runs/spec.js';
import type { RunStatus } from '../../core/runs/status.js';
import { LEASES, SHARD_RUNS, SHARD_SETS, type Resource } from '../../kube/resources.js';
import { StatusError } from './errors.js';
import type { Stored } from './store.js';

function admitShardSet(object: Stored, previous: Stored | undefined): Stored {
  const spec = parseSpec(object.spec);
  if (previous) checkImmutable(previous.spec as Spec, spec);
  return { ...object, spec };
}

function admitShardRun(object: Stored, previous: Stored | undefined): Stored {
  const spec = parseRunSpec(object.spec);
  if (!previous) return { ...object, spec };
  const before = previous.spec as RunSpec;
  checkRunChange(before, spec);
  if (spec.openRanges?.length !== before.openRanges?.length)
    checkRoom(spec, previous.status as RunStatus | undefined);
  return { ...object, spec };
}

function checkLeaseTimes({ spec }: Lease): void {
  for (const time of [spec?.acquireTime, spec?.renewTime]) {
    if (time !== undefined && !/\.\d{6}Z$/.test(time)) {
      throw new StatusError(400, 'BadRequest', 'a Lease time needs six fractional digits');
    }
  }
}

/** The defaults and the checks that the real server applies to an object before it stores it. */
export function admit(resource: Resource, object: Stored, previous: Stored | undefined): Stored {
  try {
    if (!DNS_SUBDOMAIN.test(object.metadata.name ?? ''))
      throw new FormatError('metadata.name is not a valid name');
    if (resource === LEASES) checkLeaseTimes(object as Lease);
    if (resource !== SHARD_SETS && resource !== SHARD_RUNS) return object;
    if (!SET_NAME.test(object.metadata.name)) throw new FormatError('the name must be at most 63 characters');
    return (resource === SHARD_SETS ? admitShardSet : admitShardRun)(object, previous);
  } catch (error) {
    if (!(error instanceof FormatError || error instanceof Problem)) throw error;
    throw new StatusError(422, 'Invalid', `${resource.kind} is invalid: ${error.message}`);
  }
}
