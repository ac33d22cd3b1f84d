// The promises about calls to the counters, judged from what callers and handlers see. This file imports nothing.

/** Above the sidecar's longest wait for an owner, and then for an answer. */
const LONGEST_CALL_MS = 130_000;

/** A call has an `id`, which its repeats share, a `shard`, and the `app` that sends it. */
export class CallChecker {
  open = new Set();
  /** By id: the shard of each call that was handled, and the ids whose records may be lost. */
  #handled = new Map();
  #unrecorded = new Set();
  /** By id: the count in its reply. By shard and count: the id. */
  #counts = new Map();
  #ids = new Map();
  /** By shard. */
  #totals = new Map();

  /**
   * `noneFails` if no call may fail, `runsOnce` if a repeat must be answered from the record of the first, and
   * `isExact` if no count may be lost.
   */
  constructor({ fail, now, noneFails, runsOnce, isExact }) {
    Object.assign(this, { fail, now, noneFails, runsOnce, isExact });
  }

  sent(call) {
    this.open.add(Object.assign(call, { sentAtMs: this.now(), least: this.#totals.get(call.shard) ?? 0 }));
  }

  handled(id, shard) {
    if (this.#handled.has(id) && (this.#runsOnce(id) || !this.#counts.has(id)))
      this.fail('applied once', `${id} is handled twice`);
    this.#handled.set(id, shard);
  }

  recordsLost(shard) {
    for (const [id, its] of this.#handled) if (its === shard) this.#unrecorded.add(id);
  }

  failed(call, why) {
    this.open.delete(call);
    if (this.noneFails) this.fail('calls finish', `${call.id} to shard ${call.shard} fails: ${why}`);
  }

  answered(call, count) {
    const { id, shard, least } = call;
    this.open.delete(call);
    const first = this.#counts.get(id);
    this.#counts.set(id, count);
    if (first !== undefined && first !== count && this.#runsOnce(id))
      this.fail('applied once', `${id} is answered ${first}, and then ${count}`);
    if (first !== undefined || !this.isExact) return;
    const other = this.#ids.get(`${shard} ${count}`);
    if (other || count <= least)
      this.fail('exact counts', `${id} counts ${count} on shard ${shard}, after ${other ?? least}`);
    this.#ids.set(`${shard} ${count}`, id);
    this.#totals.set(shard, Math.max(count, this.#totals.get(shard) ?? 0));
  }

  senderEnded(app) {
    for (const call of this.open) if (call.app === app) this.open.delete(call);
  }

  checkTimes() {
    for (const { id, sentAtMs } of this.open)
      if (this.now() - sentAtMs > LONGEST_CALL_MS) this.fail('calls finish', `${id} has not ended`);
  }

  handoffTimedOut(sidecar, shard) {
    if (this.isExact) this.fail('calls finish', `${sidecar} hands shard ${shard} over at its timeout`);
  }

  #runsOnce(id) {
    return this.runsOnce && !this.#unrecorded.has(id);
  }
}
