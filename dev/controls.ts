import { randomInt } from 'node:crypto';
import { Problem } from '../core/errors.js';
import type { PageControls } from '../ui/server.js';
import type { DevDeployment } from './deployment.js';

/** What the keys and the buttons do. Without a pod's name, an action picks one. */
export function controlsFor(deployment: DevDeployment): PageControls {
  return {
    pods: () => deployment.running.map(({ name, frozen, ingressUrl }) => ({ name, frozen, ingressUrl })),
    trouble: () => deployment.fault,
    act(action, name) {
      const pods = deployment.running;
      const named = pods.find((pod) => pod.name === name);
      if (name !== undefined && !named) throw new Problem('not_found', 'no running pod has that name');
      const last = pods.at(-1);
      if (action === 'add') deployment.attempt(deployment.add());
      else if (action === 'roll') deployment.attempt(deployment.roll());
      else if (!last) return;
      else if (action === 'delete') deployment.attempt(deployment.remove(named ?? last));
      else if (action === 'kill')
        deployment.attempt(deployment.kill(named ?? pods[randomInt(pods.length)] ?? last));
      else (named ?? pods.find(({ frozen }) => frozen) ?? last).toggleFreeze();
    },
  };
}
