import { whenAborted } from '../../runtime/waiting.js';
import type { GrantHandlers } from '../grant-handlers.js';
import { InFlight } from '../in-flight.js';
import { forEachPaced } from '../pace.js';
import type { RenewedHold } from './renewed-hold.js';

const LEAVING = 'this pod is leaving, and its deadline has come';

/** The app's holds on one grant of one shard. It tells their work when to stop, and a release waits while it does. */
export class HeldShard {
  /** Those whose work a release still waits for. */
  private readonly holds = new Set<RenewedHold>();
  private readonly working = new InFlight();
  private isAskingDeadline = false;
  private deadline: NodeJS.Timeout | undefined;
  private hasStopped = false;

  constructor(readonly handlers: GrantHandlers) {
    handlers.onClose = () => void this.learnDeadline();
  }

  get isOpen(): boolean {
    return !this.hasStopped && !this.handlers.signal.aborted && this.handlers.grant.held();
  }

  add(hold: RenewedHold): void {
    const { unrouted, busy, isClosing } = this.handlers;
    this.holds.add(hold);
    // Work that is told to stop may still need the shard's entities, to save what it has done.
    for (const each of [this.working, unrouted, busy]) each.begin();
    if (isClosing) void this.learnDeadline();
  }

  remove(hold: RenewedHold): void {
    const { unrouted, busy } = this.handlers;
    if (this.holds.delete(hold)) for (const each of [this.working, unrouted, busy]) each.end();
  }

  /** Resolves once the grant is ending, and its work has ended or can be waited for no longer. */
  async serve(): Promise<void> {
    const { signal, overdue, grant } = this.handlers;
    await Promise.race([whenAborted(signal), whenAborted(overdue)]);
    clearTimeout(this.deadline);
    await this.stopAll(this.whyEnding());
    await Promise.race([this.working.none(), whenAborted(overdue), whenAborted(grant.lost)]);
    for (const hold of this.holds) this.remove(hold);
  }

  private whyEnding(): string {
    const { grant, handoffEndsAtMs } = this.handlers;
    if (grant.lost.aborted) return 'the shard was lost, or the sidecar has not confirmed it in time';
    return handoffEndsAtMs === -Infinity ? 'the client was closed' : LEAVING;
  }

  private stopAll(why: string): Promise<void> {
    this.hasStopped = true;
    return forEachPaced(this.holds, (hold) => hold.lose(why));
  }

  /** Until the shard shuts, its move can be called off. From then on its holds have one deadline, which any of them can tell. */
  private async learnDeadline(): Promise<void> {
    if (this.isAskingDeadline) return;
    this.isAskingDeadline = true;
    for (const hold of this.holds) {
      if (this.deadline || this.hasStopped) break;
      const atMs = await hold.renew();
      if (atMs !== undefined)
        this.deadline = setTimeout(() => void this.stopAll(LEAVING), atMs - performance.now()).unref();
    }
    this.isAskingDeadline = false;
  }
}
