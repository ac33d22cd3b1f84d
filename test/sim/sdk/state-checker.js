// The promises about stored state, judged from what the store commits and what callers are told.
// A state is `{ log }`: the ids of the messages that made it, in order. This file imports nothing.

const isAfter = (a, b) => a.epoch > b.epoch || (a.epoch === b.epoch && a.sequence > b.sequence);

class History {
  log = [];
  /** Each write is a version. */
  version = 0;
  acknowledged = 0;
  /** By the text of a log: the last version that had it or began with it. */
  versions = new Map([['', 0]]);
  /** The logs that a handler has asked to delete, and those that were deleted. */
  toDelete = new Set();
  deleted = new Set(['']);
  /** The latest claim under which it was read. */
  reader;
}

export class StateChecker {
  #histories = new Map();
  #stored = new Set();
  #storedTags = new Set();
  /** By message id: why it must leave no trace. */
  #void = new Map();

  constructor(fail) {
    this.fail = fail;
  }

  loaded(entity, claim) {
    const history = this.#of(entity);
    if (!history.reader || isAfter(claim, history.reader)) history.reader = claim;
  }

  deleting(entity, log) {
    this.#of(entity).toDelete.add(`${log}`);
  }

  /** Without a state, the entity was deleted. */
  written(entity, state, claim) {
    const history = this.#of(entity);
    const [before, log] = [history.log, state?.log ?? []];
    if (history.reader && isAfter(history.reader, claim))
      this.fail(
        'no stale write',
        `${entity} is written under ${claim.epoch}, after ${history.reader.epoch} read it`,
      );
    const goesOn = before.every((id, index) => log[index] === id);
    if (!goesOn && !history.toDelete.has(`${before}`))
      this.fail('no lost write', `${entity} was [${before}], and is overwritten with [${log}]`);
    if (!goesOn) history.deleted.add(`${before}`);
    history.log = log;
    history.versions.set(`${log}`, ++history.version);
    for (let index = goesOn ? before.length : 0; index < log.length; index++) {
      const id = log[index];
      if (this.#stored.has(id)) this.fail('applied once', `${id} is stored twice: ${entity} is [${log}]`);
      if (this.#void.has(id))
        this.fail('failures change nothing', `${id} is stored, though ${this.#void.get(id)}`);
      this.#stored.add(id);
      history.versions.set(`${log.slice(0, index + 1)}`, history.version);
    }
    for (const tag of Array.isArray(state?.tags) ? state.tags : []) this.#storedTags.add(tag);
  }

  mustLeaveNoTrace(id, why) {
    if (this.#stored.has(id)) this.fail('failures change nothing', `${id} is stored, though ${why}`);
    this.#void.set(id, why);
  }

  isStored(id) {
    return this.#stored.has(id);
  }

  storedLog(entity) {
    return this.#of(entity).log;
  }

  /** A call that begins now must see at least this version. */
  acknowledged(entity) {
    return this.#of(entity).acknowledged;
  }

  /** `oldestVersion` is absent for an entity in memory, which may forget. */
  shown(entity, { log, tags, isDeleted }, oldestVersion) {
    const trace = log.find((id) => this.#void.has(id));
    if (trace)
      this.fail('failures change nothing', `${entity} shows ${trace}, though ${this.#void.get(trace)}`);
    if (oldestVersion === undefined) return;
    const history = this.#of(entity);
    const version = history.versions.get(`${log}`);
    if (version === undefined)
      return this.fail('replies are stored', `${entity} shows [${log}], never stored`);
    if (tags.some((tag) => !this.#storedTags.has(tag)))
      this.fail('replies are stored', `${entity} shows the Set {${tags}}, never stored`);
    if (isDeleted && !history.deleted.has(`${log}`))
      this.fail('replies are stored', `${entity} is said to be deleted, and the store has [${history.log}]`);
    if (version < oldestVersion)
      this.fail('no lost write', `${entity} shows [${log}], which is older than an earlier reply`);
    history.acknowledged = Math.max(history.acknowledged, version + (isDeleted && log.length > 0 ? 1 : 0));
  }

  #of(entity) {
    if (!this.#histories.has(entity)) this.#histories.set(entity, new History());
    return this.#histories.get(entity);
  }
}
