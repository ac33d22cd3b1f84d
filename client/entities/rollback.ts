import { toStored, type StateCodec } from '../host/state-format.js';
import type { Kept } from './shard-memory.js';
import { snapshot } from './snapshot.js';

/** Can put an entity's state back to how its last successful hook left it. */
export class Rollback<State> {
  /** As it was before a hook that has not ended well. Without `restore`, there is no way back to it. */
  private before: { state: State; restore: (() => void) | undefined } | undefined;
  /** How many hooks have not returned. An abandoned one may never. */
  private openHooks = 0;

  get isInHook(): boolean {
    return this.openHooks > 0;
  }

  /** `isKept` says whether the changes of a hook that has returned are to stay. */
  async during<T>(
    { state }: { state: State },
    copies: boolean,
    hook: () => Promise<T>,
    isKept: () => boolean,
  ): Promise<T> {
    // After a crash, it is the state before the hook that failed which counts.
    const isFirst = !this.before;
    this.before ??= { state, restore: copies ? snapshot(state) : undefined };
    this.openHooks++;
    try {
      const result = await hook();
      if (isFirst && isKept()) this.before = undefined;
      return result;
    } finally {
      this.openHooks--;
    }
  }

  undo(entity: { state: State }): void {
    if (!this.before) return;
    const { state, restore } = this.before;
    restore?.();
    entity.state = state;
    this.before = undefined;
  }

  /** For an entity that has stopped. Throws if that state can no longer be had. */
  soundState(entity: { state: State }, codec: StateCodec | undefined): Kept['state'] {
    if (this.before && !this.before.restore)
      throw new Error('a hook did not end well, and `rollback: false` left no copy from before it');
    this.undo(entity);
    // A hook that is still running could change the object later, so the state is kept as text.
    return this.isInHook ? { json: toStored(entity.state, 'state', codec) } : { value: entity.state };
  }
}
