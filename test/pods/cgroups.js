import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pollUntil } from '../../dist/runtime/waiting.js';

const ROOT = '/sys/fs/cgroup';

function removeTree(dir) {
  if (!existsSync(dir)) return;
  for (const entry of readdirSync(dir, { withFileTypes: true }))
    if (entry.isDirectory()) removeTree(join(dir, entry.name));
  rmdirSync(dir);
}

/** A child of the caller's own cgroup in each hierarchy, so that the caller's limits still bind the node. */
export class ChildCgroups {
  constructor(name) {
    const hierarchies = readFileSync('/proc/self/cgroup', 'utf8')
      .trim()
      .split('\n')
      .map((line) => line.split(':'))
      .filter(([, controllers]) => controllers !== '')
      .map(([, controllers, path]) => ({
        controllers,
        parent: join(ROOT, controllers.replace('name=', ''), path),
      }));
    if (hierarchies.length === 0)
      throw new Error('a node needs cgroup v1. Without it, use `npm run kind` and give --kubeconfig');
    this.mounts = hierarchies.map(({ controllers }) => controllers).join(' ');
    this.dirs = hierarchies.map(({ controllers, parent }) => {
      mkdirSync(join(parent, name));
      for (const file of controllers.includes('cpuset') ? ['cpuset.cpus', 'cpuset.mems'] : []) {
        writeFileSync(join(parent, name, file), readFileSync(join(parent, file)));
      }
      return join(parent, name);
    });
  }

  entering(command) {
    const script = 'while [ "$1" != -- ]; do echo $$ > "$1/cgroup.procs"; shift; done; shift; exec "$@"';
    return ['sh', '-ec', script, 'sh', ...this.dirs, '--', ...command];
  }

  async remove() {
    const tryRemove = () => {
      try {
        this.dirs.forEach(removeTree);
        return true;
      } catch {
        return false; // Its last processes are still dying.
      }
    };
    if (!(await pollUntil(tryRemove, 30_000))) throw new Error(`cannot remove ${this.dirs.join(', ')}`);
  }
}
