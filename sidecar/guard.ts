import { Problem } from '../core/errors.js';
import { judgeEpoch, REFUSALS, type Refusal } from '../core/fence/admission.js';
import { parseToken, type Token } from '../core/fence/token.js';
import { checkText, MAX_MACHINE_BYTES } from '../core/limits.js';
import type { AssignmentCache } from './assignment-cache.js';
import type { MarkStore } from './mark-store.js';
import type { SidecarMetrics } from './metrics.js';

/** Checks tokens against the committed epochs and the durable marks. */
export class Guard {
  constructor(
    private readonly cache: AssignmentCache,
    private readonly marks: MarkStore,
    private readonly metrics: SidecarMetrics,
  ) {}

  /** Returns the admitted token, or throws the Problem that says why it was not admitted. */
  async check(text: string, machine: string): Promise<Token> {
    const token = parseToken(text);
    checkText('machine', machine, MAX_MACHINE_BYTES);
    let refusal: Refusal | undefined;
    try {
      refusal = (await this.judgeEpoch(token)) ?? (await this.admit(token, machine));
    } catch (error) {
      this.metrics.checks.inc({ result: error instanceof Problem ? error.code : 'internal' });
      throw error;
    }
    this.metrics.checks.inc({ result: refusal ?? 'admitted' });
    if (refusal) throw new Problem('stale_token', REFUSALS[refusal]);
    return token;
  }

  private async judgeEpoch(token: Token): Promise<Refusal | undefined> {
    const { cache } = this;
    if (token.set !== cache.name) throw new Problem('unknown_set', `this sidecar guards only ${cache.name}`);
    const refusal = judgeEpoch(token, cache.require());
    // The new owner's watch may simply be ahead of ours.
    return refusal === 'never_granted' ? judgeEpoch(token, await cache.readFresh()) : refusal;
  }

  private async admit(token: Token, machine: string): Promise<Refusal | undefined> {
    const stopTimer = this.metrics.commitSeconds.startTimer();
    const refusal = await this.marks.admit(token, machine);
    stopTimer();
    return refusal;
  }
}
