// The code under test: the build, or the copy of it that SHARDSET_SIM_BUILD names.
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

export const build = process.env.SHARDSET_SIM_BUILD ?? fileURLToPath(new URL('../../dist', import.meta.url));
export const load = (file) => import(pathToFileURL(join(build, `${file}.js`)));

export const { ShardSetError } = await load('client/error');
export const { PermanentFailure } = await load('client/runs/attempts');
export const { RunWorker } = await load('client/runs/worker');
export const { addRanges, seal } = await load('core/runs/additions');
export const { readRun } = await load('core/runs/status');
export const { parseRunSpec } = await load('core/runs/spec');
export const { unpark } = await load('core/runs/admin-changes');
export const { RunStore } = await load('kube/run-store');
export const { digest } = await load('runtime/digest');
export const { formatToken, parseToken } = await load('core/fence/token');
export const { markRefusal, REFUSALS } = await load('core/fence/admission');
export const { shardOf } = await load('core/keys/hash');
export const { parseSpec } = await load('core/resource/spec');
export const { BodyStream } = await load('core/http/body-stream');
export const { HEADER, headerValue } = await load('core/http/headers');
export const { defaultLimits } = await load('core/routing/capacity');
export const { REPLAY_LIMITS } = await load('core/routing/replays');
export const { Budget } = await load('core/routing/budget');
export const { KubeClient } = await load('kube/client');
export const { ApiError } = await load('kube/transport');
export const { Replica } = await load('operator/replica');
export const { AssignmentCache } = await load('sidecar/assignments/assignment-cache');
export const { Assembly } = await load('sidecar/assembly');
export const { Guard } = await load('sidecar/fence/guard');
export const { KeyedMutex } = await load('runtime/keyed-mutex');
export const { Sets } = await load('sidecar/assignments/sets');

/** Stands in for a part that nothing here reads, such as the metrics: every property and every call of it is itself. */
export const IGNORED = new Proxy(() => undefined, { get: () => IGNORED, apply: () => IGNORED });
