// That no transfer holds a handoff past its timeout, judged from the status and from when each shard is served.
// This file imports nothing.

/** For the writes of a Lease and of the status, the DELETE of a cold start, and a clock that runs slow. */
const SLACK_MS = 1000;

export class TimeChecker {
  /** By shard: its grant, with `dueAtMs` while the grant is to be served or, once `isLeaving`, to end. */
  #grants = new Map();

  constructor({ fail, now, timeoutMs }) {
    Object.assign(this, { fail, now, allowedMs: 1.05 * timeoutMs + SLACK_MS });
  }

  /** Each has a `shard`, an `epoch`, `isKept` and `doesPodStay`. */
  statusCommitted(grants) {
    const nowMs = this.now();
    for (const grant of this.#grants.values()) grant.isListed = false;
    for (const { shard, epoch, isKept, doesPodStay } of grants) {
      let grant = this.#grants.get(shard);
      if (grant?.epoch !== epoch) {
        // The move began when the last owner was asked, unless that one began it.
        const dueAtMs = grant?.isLeaving ? Math.max(grant.dueAtMs, nowMs + SLACK_MS) : nowMs + this.allowedMs;
        grant = { shard, epoch, dueAtMs, isLeaving: false };
        this.#grants.set(shard, grant);
      }
      // A drain that is withdrawn takes its deadline with it.
      if (!isKept && (!grant.isLeaving || (doesPodStay && !grant.doesPodStay)))
        Object.assign(grant, { isLeaving: true, dueAtMs: nowMs + this.allowedMs });
      Object.assign(grant, { isListed: true, doesPodStay });
    }
  }

  served(shard, epoch) {
    this.check();
    const grant = this.#grants.get(shard);
    if (grant?.epoch !== epoch) return;
    if (!grant.isLeaving) grant.dueAtMs = Infinity;
    // On a pod that stays, a move that was ordered during the start has its whole time from here.
    else if (grant.doesPodStay) grant.dueAtMs = this.now() + this.allowedMs;
  }

  check() {
    for (const { shard, epoch, dueAtMs, isLeaving, isListed } of this.#grants.values())
      if (isListed && this.now() > dueAtMs)
        this.fail(
          'in time',
          `shard ${shard} under ${epoch} is not ${isLeaving ? 'let go' : 'served'} by the timeout`,
        );
  }
}
