import { randomInt } from 'node:crypto';
import { messageOf, Problem } from '../core/errors.js';
import { formatRanges } from '../core/resource/ranges.js';
import type { FollowedSet } from '../kube/followed-set.js';
import { monotonicMs } from '../runtime/clock.js';
import { pollUntil } from '../runtime/waiting.js';
import type { ActionRequest, PageControls } from '../ui/server.js';
import type { DevPage } from '../ui/rules/page-state.js';
import { awaitedForRest } from './at-rest.js';
import type { DevDeployment } from './deployment.js';

/** What the keys, the buttons and scripts do. */
export class DevControls implements PageControls {
  constructor(
    private readonly deployment: DevDeployment,
    private readonly set: FollowedSet,
    private readonly stop: AbortSignal,
  ) {}

  describe(): DevPage {
    const { running, isRolling, fault } = this.deployment;
    const hasDoors = this.set.current?.spec.ingress !== undefined;
    const pods = running.map(({ name, frozen, ingressUrl, appLog }) => ({
      name,
      frozen,
      ingressUrl: hasDoors ? ingressUrl : undefined,
      appLog,
    }));
    return { pods, isRolling, fault };
  }

  /** Resolves at once, or with `waitSeconds` once the action has ended and the set is at rest. */
  async act(request: ActionRequest): Promise<object> {
    const { deployment, set } = this;
    const change = this.begin(request);
    deployment.attempt(change);
    if (request.waitSeconds === undefined) return {};
    await this.untilAtRest(change, request.waitSeconds).catch((error: unknown) => {
      throw new Problem('action_failed', messageOf(error));
    });
    return {
      pods: deployment.running.map((pod) => pod.describe()),
      postponed: formatRanges(set.current?.postponed ?? []),
    };
  }

  /** Without a pod's name, an action picks one. */
  private begin({ action, pod: name, pods: count, frozen, unlessRolling }: ActionRequest): Promise<unknown> {
    const { deployment } = this;
    const pods = deployment.running;
    const named = pods.find((pod) => pod.name === name);
    if (name !== undefined && !named) throw new Problem('not_found', 'no running pod has that name');
    if ((action === 'scale') !== (count !== undefined))
      throw new Problem('bad_request', 'body.pods: the action scale needs it, and no other takes it');
    if (frozen !== undefined && action !== 'freeze')
      throw new Problem('bad_request', 'body.frozen: only the action freeze takes it');
    if (unlessRolling && deployment.isRolling)
      throw new Problem('conflict', 'a rollout is under way already');
    if (count !== undefined) return deployment.scale(count);
    if (action === 'add') return deployment.grow();
    if (action === 'roll') return deployment.roll();
    const last = pods.at(-1);
    if (!last) return Promise.resolve();
    if (action === 'delete') return deployment.shrink(named ?? last);
    if (action === 'kill') return deployment.kill(named ?? pods[randomInt(pods.length)] ?? last);
    const target = named ?? pods.find((pod) => pod.frozen) ?? last;
    if (target.frozen !== frozen) target.toggleFreeze();
    return Promise.resolve();
  }

  private async untilAtRest(change: Promise<unknown>, waitSeconds: number): Promise<void> {
    const { deployment, set, stop } = this;
    const sinceMs = monotonicMs();
    let outcome: PromiseSettledResult<unknown> | undefined;
    void Promise.allSettled([change]).then(([result]) => (outcome = result));
    const awaited = (): string | undefined => awaitedForRest(deployment.pods, set.current);
    const isDone = (): boolean => {
      if (!outcome) return false;
      if (outcome.status === 'rejected') throw outcome.reason;
      const [failure] = deployment.running.flatMap((pod) => pod.failureSince(sinceMs) ?? []);
      if (failure !== undefined) throw new Error(failure);
      return awaited() === undefined;
    };
    if (await pollUntil(isDone, waitSeconds * 1000, stop)) return;
    if (stop.aborted) throw new Error('the cluster is stopping');
    throw new Error(
      `after ${waitSeconds} s, still waiting for ${awaited() ?? 'a new pod'}. The action goes on`,
    );
  }
}
