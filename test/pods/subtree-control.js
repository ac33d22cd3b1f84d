// Under cgroup v2, a cgroup's children have only the controllers that it enables for them, and it may enable
// them only while it holds no process itself. What was changed for that is recorded in the names of children,
// so that any run can undo it: one that overlapped, or one that follows a run that was killed.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** The child where a cgroup's own processes stay meanwhile, under the same limits. */
export const OCCUPANTS = 'shardset-occupants';
/** With a controller's name after it, an empty child which says that the controller was not enabled before. */
const ENABLED = 'shardset-enabled-';
const MAX_MOVE_ROUNDS = 1000;

export const wordsIn = (dir, file) => readFileSync(join(dir, file), 'utf8').match(/\S+/g) ?? [];

/** It takes rounds, since a process may fork before its turn, and one that is exiting cannot be moved. */
function moveProcesses(from, to) {
  for (let round = 0; round < MAX_MOVE_ROUNDS; round++) {
    const pids = wordsIn(from, 'cgroup.procs');
    if (pids.length === 0) return;
    if (pids.includes('0')) throw new Error(`${from} holds processes from outside this PID namespace`);
    for (const pid of pids) {
      try {
        writeFileSync(join(to, 'cgroup.procs'), pid);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
    }
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  }
  throw new Error(`cannot move every process from ${from} to ${to}`);
}

export function enableControllers(dir, controllers) {
  // The true root has no type, and may keep its processes. A container's root is not the true one.
  if (existsSync(join(dir, 'cgroup.type'))) {
    mkdirSync(join(dir, OCCUPANTS), { recursive: true });
    moveProcesses(dir, join(dir, OCCUPANTS));
  }
  const enabled = wordsIn(dir, 'cgroup.subtree_control');
  for (const controller of controllers.filter((name) => !enabled.includes(name))) {
    mkdirSync(join(dir, ENABLED + controller), { recursive: true });
    writeFileSync(join(dir, 'cgroup.subtree_control'), `+${controller}`);
  }
}

export function restoreControllers(dir) {
  for (const name of readdirSync(dir).filter((each) => each.startsWith(ENABLED))) {
    writeFileSync(join(dir, 'cgroup.subtree_control'), `-${name.slice(ENABLED.length)}`);
    rmdirSync(join(dir, name));
  }
  if (!existsSync(join(dir, OCCUPANTS))) return;
  moveProcesses(join(dir, OCCUPANTS), dir);
  rmdirSync(join(dir, OCCUPANTS));
}
