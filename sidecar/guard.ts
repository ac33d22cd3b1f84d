import { Problem } from '../core/errors.js';
import { judgeEpoch, REFUSALS, type Refusal } from '../core/fence/admission.js';
import { parseToken, type Token } from '../core/fence/token.js';
import { checkText, MAX_MACHINE_BYTES } from '../core/limits.js';
import type { MarkStore } from './mark-store.js';
import type { SidecarMetrics } from './metrics.js';
import type { Turns, Waiter } from './routing/turns.js';
import type { Sets } from './sets.js';

/** Checks tokens against the committed epochs and the durable marks, one at a time for each machine. */
export class Guard {
  constructor(
    private readonly sets: Sets,
    private readonly marks: MarkStore,
    private readonly gates: Turns,
    private readonly metrics: SidecarMetrics,
  ) {}

  /**
   * Admits a token and shuts the machine's gate behind it, or throws the Problem that says why not. No
   * other token is admitted for the machine until `openGate` is called.
   */
  async enter(
    text: string,
    machine: string,
    waiter: Waiter,
  ): Promise<{ token: Token; openGate: () => void }> {
    const token = parseToken(text);
    checkText('machine', machine, MAX_MACHINE_BYTES);
    const openGate = await this.gates.take(machine, waiter);
    let refusal: Refusal | undefined;
    try {
      refusal = (await this.judgeEpoch(token)) ?? (await this.admit(token, machine));
    } catch (error) {
      openGate();
      this.metrics.checks.inc({ result: error instanceof Problem ? error.code : 'internal' });
      throw error;
    }
    this.metrics.checks.inc({ result: refusal ?? 'admitted' });
    if (!refusal) return { token, openGate };
    openGate();
    throw new Problem('stale_token', REFUSALS[refusal]);
  }

  private async judgeEpoch(token: Token): Promise<Refusal | undefined> {
    const set = this.sets.named(token.set);
    const refusal = judgeEpoch(token, set.require());
    // The new owner's watch may simply be ahead of ours.
    return refusal === 'never_granted' ? judgeEpoch(token, await set.readFresh()) : refusal;
  }

  private async admit(token: Token, machine: string): Promise<Refusal | undefined> {
    const stopTimer = this.metrics.commitSeconds.startTimer();
    const refusal = await this.marks.admit(token, machine);
    stopTimer();
    return refusal;
  }
}
