// The promises about when entities are active. This file imports nothing.

/** Whether a call may yet start its entity. One that is sent again does so only if it has not taken effect. */
const mayStart = ({ runs, isRetried, refusal, outcome, plan }) =>
  !refusal && (runs === 0 || (isRetried && outcome !== 'reply' && plan.act !== 'delete'));

export class LifeChecker {
  /** `{ app, type, key, signal }` of each activation whose signal may not have fired yet. */
  #activations = new Set();
  /** By stored entity, until it has started again: the epoch of its deletion, and whether a message came for it. */
  #deleted = new Map();

  constructor({ fail, callsTo }) {
    Object.assign(this, { fail, callsTo });
  }

  started(activation) {
    this.#activations.add(activation);
  }

  deleted(entity, epoch) {
    const calls = this.callsTo(entity);
    // Of two deletions that are sent again, only one has taken effect.
    const deletions = calls.filter(({ plan, isRetried }) => plan.act === 'delete' && isRetried).length;
    this.#deleted.set(entity, {
      epoch,
      callsBefore: calls.length,
      isAwaited: deletions > 1 || calls.some(mayStart),
    });
  }

  /** Under an epoch before the deletion's, it is a former owner's entity, which is the fence's matter. */
  exists(entity, epoch, how) {
    const deletion = this.#deleted.get(entity);
    if (!deletion || epoch < deletion.epoch) return;
    if (!deletion.isAwaited && this.callsTo(entity).length === deletion.callsBefore)
      this.fail('stays deleted', `${entity} was deleted, and ${how} with no message`);
    this.#deleted.delete(entity);
  }

  /** For a set at rest: returns the promise that one type does not keep yet, and how. */
  amiss(type, { remember, maxActive = Infinity }, rememberedKeys) {
    for (const activation of this.#activations)
      if (activation.signal.aborted || !activation.app.alive) this.#activations.delete(activation);
    const active = [...this.#activations].filter((each) => each.type === type);
    if (remember) {
      const key = rememberedKeys.find((each) => !active.some((activation) => activation.key === each));
      return key && ['remembered', `${type}/${key} is remembered, and is active nowhere`];
    }
    for (const app of new Set(active.map((each) => each.app))) {
      const { length } = active.filter((each) => each.app === app);
      if (length > maxActive)
        return ['maxActive', `${app.name} has ${length} of ${type} active, over ${maxActive}`];
    }
    return undefined;
  }
}
