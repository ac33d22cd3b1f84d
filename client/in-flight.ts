import { ConditionVariable } from '../runtime/waiting.js';

/** Counts work under way, for whoever must wait until there is none. */
export class InFlight {
  private count = 0;
  private readonly emptied = new ConditionVariable();

  get isNone(): boolean {
    return this.count === 0;
  }

  begin(): void {
    this.count++;
  }

  readonly end = (): void => {
    this.count--;
    if (this.isNone) this.emptied.notifyAll();
  };

  none(): Promise<void> {
    return this.isNone ? Promise.resolve() : this.emptied.sleepUntil(Infinity);
  }
}
