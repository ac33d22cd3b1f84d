// The promises about calls to the counters, judged from what callers and handlers see. This file imports nothing.

/** Above the sidecar's longest wait for an owner, and then for an answer. */
const LONGEST_CALL_MS = 130_000;
const AGE_SLACK_MS = 100;
const AGE_SLACK_SHARE = 0.25;

/** A call has an `id`, which its repeats share, a `shard`, and the `app` that sends it. */
export class CallChecker {
  open = new Set();
  /** By id: the shard of each call that was handled, and the ids whose records may be lost. */
  #handled = new Map();
  #unrecorded = new Set();
  /** By id, of the calls with an Idempotency-Key: when the app answered, which is the age of the record. */
  #recordedAtMs = new Map();
  /** By id: the count in its reply. By shard and count: the id. */
  #counts = new Map();
  #ids = new Map();
  /** By shard. */
  #totals = new Map();

  /**
   * `noneFails` if no call may fail, `runsOnce` if a repeat must be answered from the record of the first, and
   * `isExact` if no count may be lost. A sidecar has room for `maxRecords`.
   */
  constructor({ fail, now, noneFails, runsOnce, isExact, maxRecords }) {
    Object.assign(this, { fail, now, noneFails, runsOnce, isExact, maxRecords });
  }

  sent(call) {
    if (call.isKeyed && !call.isRepeat) this.#recordedAtMs.set(call.id, Infinity);
    this.open.add(Object.assign(call, { sentAtMs: this.now(), least: this.#totals.get(call.shard) ?? 0 }));
  }

  handled(id, shard) {
    if (this.#handled.has(id) && this.#mayBeEvicted(id)) this.#unrecorded.add(id);
    if (this.#handled.has(id) && (this.#runsOnce(id) || !this.#counts.has(id)))
      this.fail('applied once', `${id} is handled twice`);
    this.#handled.set(id, shard);
  }

  finished(id) {
    if (this.#recordedAtMs.has(id)) this.#recordedAtMs.set(id, this.now());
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

  /** Only newer records can push one out, or newer ones of its own key that take half of the room. */
  #mayBeEvicted(id) {
    const atMs = this.#recordedAtMs.get(id);
    // Its age passes through the network, and through clocks that run at different rates.
    const sinceMs = atMs - AGE_SLACK_MS - AGE_SLACK_SHARE * (this.now() - atMs);
    const newer = [...this.#recordedAtMs].filter(
      ([other, its]) => other !== id && its >= sinceMs && its < Infinity,
    );
    const ofItsKey = newer.filter(([other]) => this.#handled.get(other) === this.#handled.get(id));
    return newer.length >= this.maxRecords || ofItsKey.length >= this.maxRecords / 2;
  }

  #runsOnce(id) {
    return this.runsOnce && !this.#unrecorded.has(id);
  }
}
