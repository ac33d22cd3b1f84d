import { readFileSync } from 'node:fs';
import { posix } from 'node:path';

/** A field is absent if the kernel does not tell it, as outside Linux. */
export interface CpuCgroup {
  limitCores?: number;
  periods?: number;
  throttledPeriods?: number;
}

/** Returns '' for a file that cannot be read. */
type ReadText = (path: string) => string;

function readIfPossible(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

const hasCpu = (controllers = ''): boolean => controllers.split(',').includes('cpu');

/** The folder of this process's cgroup: in the v1 hierarchy that has the CPU controller, or else in that of v2. */
function findFolder(read: ReadText): string | undefined {
  const groups = [...read('/proc/self/cgroup').matchAll(/^\d+:([^:]*):(.*)$/gm)];
  const v1 = groups.find(([, controllers]) => hasCpu(controllers));
  const path = (v1 ?? groups.find(([, controllers]) => controllers === ''))?.[2];
  if (path === undefined) return undefined;
  const mounts = read('/proc/self/mountinfo').matchAll(
    /^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$/gm,
  );
  // A later mount hides an earlier one. A container's mount often starts at its own cgroup, and not at the top.
  for (const [, root = '', mountPoint = '', type, options] of [...mounts].reverse()) {
    const below = posix.relative(root, path);
    if ((v1 ? hasCpu(options) : type === 'cgroup2') && !below.startsWith('..'))
      return posix.join(mountPoint, below);
  }
  return undefined;
}

function readFolder(folder: string, read: ReadText): CpuCgroup {
  const file = (name: string): string => read(`${folder}/${name}`).trim();
  const stat = file('cpu.stat');
  const count = (name: string): number | undefined => {
    const digits = new RegExp(`^${name} (\\d+)$`, 'm').exec(stat)?.[1];
    return digits === undefined ? undefined : Number(digits);
  };
  // With no limit, the quota is "max" in v2, and -1 in v1.
  const [quota, period] = (
    file('cpu.max') || `${file('cpu.cfs_quota_us')} ${file('cpu.cfs_period_us')}`
  ).split(' ');
  const cores = Number(quota) / Number(period);
  return {
    limitCores: cores > 0 && Number.isFinite(cores) ? cores : undefined,
    periods: count('nr_periods'),
    throttledPeriods: count('nr_throttled'),
  };
}

/** It reads nothing until it is called, and then the limit each time, since a pod can be resized. */
export function cpuCgroupReader(read: ReadText = readIfPossible): () => CpuCgroup {
  let folder: string | undefined;
  return () => {
    folder ??= findFolder(read);
    return folder === undefined ? {} : readFolder(folder, read);
  };
}
