import { Problem } from '../../core/errors.js';
import { epochRefusal, REFUSALS, type Refusal } from '../../core/fence/admission.js';
import { parseToken, type Token } from '../../core/fence/token.js';
import { checkText, MAX_MACHINE_BYTES } from '../../core/limits.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { MarkStore } from './mark-store.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import type { KeyedMutex, Waiter } from '../../runtime/keyed-mutex.js';
import type { Sets } from '../assignments/sets.js';

/** Checks tokens against the committed epochs and the durable marks, one at a time for each machine. */
export class Guard {
  constructor(
    private readonly sets: Sets,
    private readonly marks: MarkStore,
    private readonly gates: KeyedMutex,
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
      const set = this.sets.named(token.set);
      refusal = epochRefusal(token, set.require());
      // The new owner's watch may simply be ahead of ours.
      if (refusal === 'never_granted') refusal = epochRefusal(token, await set.readFresh());
      if (!refusal) {
        const startedAtMs = monotonicMs();
        refusal = await this.marks.admit(token, machine);
        this.metrics.commitSeconds.observe((monotonicMs() - startedAtMs) / 1000);
      }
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
}
