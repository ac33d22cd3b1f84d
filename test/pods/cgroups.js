import {
  accessSync,
  constants,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pollUntil } from '../../dist/runtime/waiting.js';
import { enableControllers, OCCUPANTS, restoreControllers, wordsIn } from './subtree-control.js';

const ROOT = '/sys/fs/cgroup';
/** A hybrid host mounts v2 as well, in a folder below, but its controllers belong to v1. */
const IS_V2 = existsSync(join(ROOT, 'cgroup.controllers'));
/** The number is the ID of the process that made it. */
const CHILD = /^shardset-[a-z]+-(\d+)$/;

/** The caller's own cgroup in each hierarchy. Under v2 there is one. */
function ownCgroups() {
  return [...readFileSync('/proc/self/cgroup', 'utf8').matchAll(/^\d+:([^:]*):(.*)$/gm)]
    .filter(([, hierarchy]) => (hierarchy === '') === IS_V2)
    .map(([, hierarchy, path]) => {
      const current = join(ROOT, hierarchy.replace('name=', ''), path);
      const dir = basename(current) === OCCUPANTS ? dirname(current) : current;
      const controllers = IS_V2 ? wordsIn(dir, 'cgroup.controllers') : hierarchy.split(',');
      return { hierarchy, dir, controllers };
    });
}

/** Why this process cannot make cgroups with these controllers, or undefined if it can. */
export function cgroupObstacle(needed) {
  if (process.platform !== 'linux' || process.getuid() !== 0) return 'making cgroups needs root on Linux';
  const own = ownCgroups();
  const missing = needed.filter((name) => !own.some(({ controllers }) => controllers.includes(name)));
  if (missing.length > 0) {
    const [where, advice] = IS_V2
      ? [own[0].dir, '. Under systemd, put `systemd-run --scope -p Delegate=yes` before the command']
      : [ROOT, ''];
    return `${where} lacks these cgroup controllers: ${missing.join(', ')}${advice}`;
  }
  try {
    for (const { dir } of own) accessSync(dir, constants.W_OK);
  } catch ({ path, code }) {
    return `cannot write to ${path} (${code}). A container must be privileged`;
  }
  return undefined;
}

function removeTree(dir) {
  if (!existsSync(dir)) return;
  for (const entry of readdirSync(dir, { withFileTypes: true }))
    if (entry.isDirectory()) removeTree(join(dir, entry.name));
  rmdirSync(dir);
}

/** False while a process is in it. */
function tryRemoveTree(dir) {
  try {
    removeTree(dir);
    return true;
  } catch (error) {
    if (error.code !== 'EBUSY') throw error;
    return false;
  }
}

/** Removes what killed runs left. Under v2, the last run to leave also puts the parent back as it was. */
function tidy(parent) {
  const inUse = readdirSync(parent).filter((name) => {
    const pid = CHILD.exec(name)?.[1];
    return pid && (existsSync(`/proc/${pid}`) || !tryRemoveTree(join(parent, name)));
  });
  if (IS_V2 && inUse.length === 0) restoreControllers(parent);
}

/** A child of the caller's own cgroup in each hierarchy, so that the caller's limits still bind what runs in it. */
export class ChildCgroups {
  /** The purpose is one lowercase word. */
  constructor(purpose, needed) {
    const obstacle = cgroupObstacle(needed);
    if (obstacle) throw new Error(obstacle);
    this.children = ownCgroups().map(({ dir: parent, ...rest }) => {
      const top = join(parent, `shardset-${purpose}-${process.pid}`);
      return { ...rest, parent, top, dir: IS_V2 ? join(top, 'work') : top };
    });
    try {
      for (const { parent, top, dir, controllers } of this.children) {
        mkdirSync(top);
        if (IS_V2) {
          enableControllers(parent, needed);
          // A reload of systemd disables them in the parent, unless a child passes them on.
          for (const name of needed) writeFileSync(join(top, 'cgroup.subtree_control'), `+${name}`);
          mkdirSync(dir);
        } else if (controllers.includes('cpuset')) {
          for (const file of ['cpuset.cpus', 'cpuset.mems'])
            writeFileSync(join(dir, file), readFileSync(join(parent, file)));
        }
      }
    } catch (error) {
      this.tryRemove();
      throw error;
    }
  }

  /** The hierarchies of v1, as mount options. There are none under v2. */
  get v1Hierarchies() {
    return IS_V2 ? [] : this.children.map(({ hierarchy }) => hierarchy);
  }

  entering(command) {
    return entering(
      this.children.map(({ dir }) => dir),
      command,
    );
  }

  /** The command gets a cgroup namespace in which these are the roots, and may give controllers to children. */
  enteringAsRoot(command) {
    // Only v2's true root may both hold processes and do that. The command moves on before it makes a PID
    // namespace, from which a process that was left outside could not be moved.
    const leaves = IS_V2 ? [join(this.children[0].dir, 'init')] : [];
    for (const leaf of leaves) mkdirSync(leaf);
    return this.entering(['unshare', '--cgroup', ...entering(leaves, command)]);
  }

  limitCpu(cores) {
    const { dir } = this.children.find(({ controllers }) => controllers.includes('cpu'));
    // A new cgroup's period is 100,000 microseconds.
    writeFileSync(join(dir, IS_V2 ? 'cpu.max' : 'cpu.cfs_quota_us'), String(Math.round(cores * 100_000)));
  }

  tryRemove() {
    if (!this.children.every(({ top }) => tryRemoveTree(top))) return false;
    for (const { parent } of this.children) tidy(parent);
    return true;
  }

  /** Waits for the last processes, which may still be dying. */
  async remove() {
    if (!(await pollUntil(() => this.tryRemove(), 30_000)))
      throw new Error(`processes are still in ${this.children.map(({ dir }) => dir).join(', ')}`);
  }
}

function entering(dirs, command) {
  const script = 'while [ "$1" != -- ]; do echo $$ > "$1/cgroup.procs"; shift; done; shift; exec "$@"';
  return ['sh', '-ec', script, 'sh', ...dirs, '--', ...command];
}
