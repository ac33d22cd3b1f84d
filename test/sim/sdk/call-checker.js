// The promises about calls, judged from what senders and handlers see. This file imports nothing.

/** After these, the message may or may not have taken effect. */
const UNKNOWN = ['outcome_unknown', 'aborted'];
/** What a sender may be told during a fault, besides what its message asks for. */
const FAULT_CODES = [
  'outcome_unknown',
  'no_owner',
  'unavailable',
  'not_ready',
  'overloaded',
  'storage_failed',
];
const RECORDS_UNDER_WAY_MS = 500;
/** A run of a handler waits a second for the messages of its entity's earlier runs, which may be waiting for it. */
const PASSES_AFTER_MS = 950;

/**
 * A call has an `id`, an `entity`, a `sender`, and:
 * - `expected`, the outcomes that it may have when nothing is in its way: `reply`, `aborted`, or an error's code;
 * - `isSheltered`, if nothing may get in its way, and `withinMs`, how long it may take;
 * - `isRetried`, if the SDK may send it again, and `isOrdered`, if its sender's order must hold for it;
 * - `isUnkeepable`, if it has an idempotency key and goes to a durable shard, which must refuse it.
 * A tell has no sender. It is a call with `toldBy`, the message or occurrence whose handler made it.
 */
export class CallChecker {
  /** The calls whose senders are waiting. */
  open = new Set();
  #sent = 0;
  /** By sender and entity: the calls that were handled. */
  #handled = new Map();
  /** By sender, entity and run. */
  #firstAskedAtMs = new Map();
  /** By sender and entity: the calls that were open when a later one had waited long enough to pass them. */
  #stuck = new Map();
  /** By message or occurrence: the one of its tells that was handled. */
  #told = new Map();
  /** When the handler of each call with an idempotency key last ended. */
  #recordedAtMs = new Map();

  constructor({ fail, now, states, handoffsAreClean, maxRecords }) {
    Object.assign(this, { fail, now, states, handoffsAreClean, maxRecords });
  }

  asked(call) {
    Object.assign(call, { askedAtMs: this.now(), place: ++this.#sent, runs: call.runs ?? 0 });
    if (call.isStored) call.oldestVersion ??= this.states.acknowledged(call.entity);
    const ofRun = `${call.sender} ${call.entity} ${call.run}`;
    if (!this.#firstAskedAtMs.has(ofRun)) this.#firstAskedAtMs.set(ofRun, this.now());
    this.open.add(call);
  }

  handled(call) {
    if (++call.runs > 1 && !call.isRetried && !this.#mayBeCrowdedOut(call))
      this.fail('applied once', `${call.id} is handled twice`);
    if (call.isUnkeepable)
      this.fail('applied once', `${call.id} is handled, though no record of its key can be kept`);
    if (call.toldBy) this.#checkTell(call);
    if (call.refusal) this.fail('failures change nothing', `${call.id} is handled after ${call.refusal}`);
    const hasWaited = this.#noteWait(call);
    if (call.runs > 1 || !call.isOrdered) return;
    const queue = `${call.sender} ${call.entity}`;
    const handled = this.#handled.get(queue) ?? [];
    const runAskedAtMs = this.#firstAskedAtMs.get(`${queue} ${call.run}`);
    const wasStillStuck = ({ endedAtMs = Infinity }) => endedAtMs >= runAskedAtMs;
    call.passesStuck = hasWaited || [...(this.#stuck.get(queue) ?? [])].some(wasStillStuck);
    const mayPass = (later) => later.run !== call.run && later.passesStuck;
    call.overtakenBy = handled.find((other) => other.place > call.place && !mayPass(other))?.id;
    this.#handled.set(queue, [...handled, call]);
  }

  /** The handler of a call with an idempotency key has ended, so its owner makes a record. */
  recorded(call) {
    this.#recordedAtMs.set(call.id, this.now());
  }

  wasTold(id) {
    return this.#told.has(id);
  }

  ended(call, outcome, reply) {
    const { id, entity, expected } = call;
    this.open.delete(call);
    call.endedAtMs = this.now();
    this.#noteWait(call);
    this.#checkTime(call);
    if (outcome === 'call_cycle' && !expected.includes(outcome))
      this.fail('cycles', `${id} to ${entity} is in no cycle, and gets call_cycle`);
    if (outcome === 'reply') this.states.shown(entity, reply, call.oldestVersion);
    if (!expected.includes(outcome) && (call.isSheltered || !FAULT_CODES.includes(outcome)))
      this.fail(call.promise, `${id} to ${entity} ends with ${outcome}, not ${expected.join(' or ')}`);
    if (UNKNOWN.includes(outcome)) return;
    // A message whose outcome is unknown may still be on its way when later ones arrive.
    if (call.overtakenBy)
      this.fail('order', `${id} to ${entity} is handled after the later ${call.overtakenBy}`);
    if (outcome === 'reply' || call.isRepeat) return;
    this.states.mustLeaveNoTrace(id, `its sender got ${outcome}`);
    call.refusal = `its sender got ${outcome}`;
  }

  /** Nobody waits for the calls of a sender that has died. */
  senderEnded(app) {
    for (const call of this.open) if (call.app === app) this.open.delete(call);
  }

  checkTimes() {
    for (const call of this.open) this.#checkTime(call);
  }

  /** From now on, the call may take only this long. */
  mustEndWithin(call, durationMs, promise) {
    const withinMs = this.now() - call.askedAtMs + durationMs;
    if (withinMs < call.withinMs) Object.assign(call, { withinMs, promiseOfTime: promise });
  }

  handoffTimedOut(sidecar, shard) {
    if (this.handoffsAreClean)
      this.fail('calls finish', `${sidecar} hands shard ${shard} over at its timeout`);
  }

  holdLost(id, why) {
    if (this.handoffsAreClean) this.fail('no work is cut', `the work that ${id} left behind is cut: ${why}`);
  }

  flushed(client, shard, isHeld) {
    if (this.handoffsAreClean && !isHeld)
      this.fail('flush', `${client} lost shard ${shard} during its flush`);
  }

  /** Returns whether the call's run has waited long enough to pass its sender's earlier calls. */
  #noteWait({ sender, entity, run, place }) {
    const queue = `${sender} ${entity}`;
    const hasWaited = this.now() - this.#firstAskedAtMs.get(`${queue} ${run}`) > PASSES_AFTER_MS;
    if (!hasWaited) return false;
    const isEarlier = (other) => other.sender === sender && other.entity === entity && other.place < place;
    this.#stuck.set(queue, new Set([...(this.#stuck.get(queue) ?? []), ...[...this.open].filter(isEarlier)]));
    return true;
  }

  /** Only newer records may push one out. Ages move with a shard, so they are off by the clocks' rates and the way. */
  #mayBeCrowdedOut({ id }) {
    const atMs = this.#recordedAtMs.get(id);
    const sinceMs = atMs - 0.25 * (this.now() - atMs) - RECORDS_UNDER_WAY_MS;
    return [...this.#recordedAtMs.values()].filter((otherMs) => otherMs >= sinceMs).length > this.maxRecords;
  }

  #checkTell({ id, toldBy, isStored, isTakenBack }) {
    if (isTakenBack || (isStored && !this.states.isStored(toldBy)))
      this.fail('tells', `${id} is handled, though the run of ${toldBy} that told it has not committed`);
    if (this.#told.has(toldBy))
      this.fail('tells', `${toldBy} has told both ${this.#told.get(toldBy)} and ${id}`);
    this.#told.set(toldBy, id);
  }

  #checkTime({ id, entity, askedAtMs, withinMs, promise, promiseOfTime = promise }) {
    if (this.now() - askedAtMs > withinMs)
      this.fail(promiseOfTime, `${id} to ${entity} has not ended within ${Math.round(withinMs)} ms`);
  }
}
