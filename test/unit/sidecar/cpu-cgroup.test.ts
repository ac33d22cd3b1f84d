import { expect, test } from 'vitest';
import { cpuCgroupReader } from '../../../sidecar/metrics/cpu-cgroup.js';

const STAT = 'usage_usec 9\nnr_periods 40\nnr_throttled 30\nthrottled_usec 7\nnr_bursts 0\n';
const v1 = (folder, quota) => ({
  [`${folder}/cpu.stat`]: STAT,
  [`${folder}/cpu.cfs_quota_us`]: `${quota}\n`,
  [`${folder}/cpu.cfs_period_us`]: '100000\n',
});
const v2 = (folder, quota) => ({ [`${folder}/cpu.stat`]: STAT, [`${folder}/cpu.max`]: `${quota} 100000\n` });
const mount = (root, point, type, options) =>
  `31 24 0:27 ${root} ${point} ro,nosuid shared:9 - ${type} cgroup rw,${options}\n`;
const inProcess = (cgroup, ...mounts) => ({
  '/proc/self/cgroup': cgroup,
  '/proc/self/mountinfo': `24 1 0:22 / / rw - overlay overlay rw\n${mounts.join('')}`,
});
const V2_MOUNT = mount('/', '/sys/fs/cgroup', 'cgroup2', 'nsdelegate');
const readFrom = (files) => cpuCgroupReader((path) => files[path] ?? '');

test.for([
  [
    'v2, in a cgroup namespace',
    inProcess('0::/\n', V2_MOUNT),
    (quota = 'max') => v2('/sys/fs/cgroup', quota),
  ],
  [
    "v2, in a privileged container, which sees the host's tree",
    inProcess('0::/kubepods.slice/cri:containerd:a\n', V2_MOUNT),
    (quota = 'max') => v2('/sys/fs/cgroup/kubepods.slice/cri:containerd:a', quota),
  ],
  [
    "v1, mounted from the container's own cgroup",
    inProcess(
      '5:cpuset:/kubepods/a\n4:cpu,cpuacct:/kubepods/a\n',
      mount('/kubepods/a', '/sys/fs/cgroup/cpu,cpuacct', 'cgroup', 'cpu,cpuacct'),
      mount('/kubepods/a', '/sys/fs/cgroup/cpuset', 'cgroup', 'cpuset'),
      mount('/kubepods/b', '/mnt/other', 'cgroup', 'cpu,cpuacct'),
    ),
    (quota = -1) => v1('/sys/fs/cgroup/cpu,cpuacct', quota),
  ],
  [
    'v1, beside a v2 tree with no controllers',
    inProcess(
      '1:cpu:/a\n0::/a\n',
      mount('/', '/sys/fs/cgroup/cpu', 'cgroup', 'cpu'),
      mount('/', '/sys/fs/cgroup/unified', 'cgroup2', 'nsdelegate'),
    ),
    (quota = -1) => v1('/sys/fs/cgroup/cpu/a', quota),
  ],
])('the limit and the throttling are read under %s', ([, process, filesFor]) => {
  const files = { ...process, ...filesFor(10_000) };
  const read = readFrom(files);
  expect(read()).toEqual({ limitCores: 0.1, periods: 40, throttledPeriods: 30 });
  Object.assign(files, filesFor());
  expect(read()).toEqual({ periods: 40, throttledPeriods: 30 });
});

test.for([
  ['outside Linux', {}],
  ['with no cgroup mounted', inProcess('0::/\n')],
  [
    'with no CPU controller',
    { ...inProcess('0::/\n', V2_MOUNT), '/sys/fs/cgroup/cpu.stat': 'usage_usec 9\n' },
  ],
])('nothing is reported %s', ([, files]) => {
  expect(readFrom(files)()).toEqual({});
});
