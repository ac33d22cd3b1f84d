// The promises, judged from outside: from what apps do, and from the bytes that the API server commits.
// This file imports nothing, so that a mistake in the product cannot hide in a shared helper.

const DIGITS = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_';

export class Violation extends Error {
  constructor(promise, detail) {
    super(`${promise}: ${detail}`);
    this.promise = promise;
  }
}

export function shardsIn(ranges = '') {
  return [...ranges.matchAll(/(\d+)(?:-(\d+))?/g)].flatMap(([, first, last = first]) =>
    Array.from({ length: last - first + 1 }, (_, offset) => Number(first) + offset),
  );
}

function epochsIn(packed, count) {
  const [lowest, width, offsets] = packed.split(/[+:]/);
  if (!width) return Array(count).fill(Number(lowest));
  return [...offsets.matchAll(new RegExp(`(.{${width}})(?:\\*(\\d+),)?`, 'g'))].flatMap(
    ([, digits, times = 1]) =>
      Array(Number(times)).fill(
        Number(lowest) + [...digits].reduce((sum, each) => sum * 64 + DIGITS.indexOf(each), 0),
      ),
  );
}

export function grantsIn(status) {
  return (status?.members ?? []).flatMap(({ id, pod, shards, releasing, epochs }) => {
    const kept = shardsIn(shards);
    const owned = [...kept, ...shardsIn(releasing)].sort((a, b) => a - b);
    const unpacked = owned.length > 0 ? epochsIn(epochs, owned.length) : [];
    return owned.map((shard, index) => ({
      shard,
      epoch: unpacked[index],
      id,
      pod,
      podUid: id.split('.')[0],
      isKept: kept.includes(shard),
    }));
  });
}

function byShard(grants) {
  const lists = new Map();
  for (const grant of grants) lists.set(grant.shard, [...(lists.get(grant.shard) ?? []), grant]);
  return lists;
}

const isAfter = (a, b) => a.epoch > b.epoch || (a.epoch === b.epoch && a.sequence > b.sequence);

export class Checker {
  statusWrites = 0;
  grants = 0;
  sharedGrants = 0;
  #term = 0;
  #isShareable = false;
  /** By shard: its grants in the status, the highest epoch ever granted, and the latest grant acted on. */
  #listed = new Map();
  #highest = new Map();
  #acted = new Map();
  #committed = new Set();
  /** By shard and machine. */
  #admitted = new Map();
  #arrived = new Map();

  /** `isExcused(pod)` says that the docs leave this pod to the fence. */
  constructor({ pods, isExcused, fail }) {
    Object.assign(this, { pods, isExcused });
    this.fail = (promise, detail) => fail(new Violation(promise, detail));
  }

  statusCommitted(status, spec) {
    this.statusWrites++;
    if (status.leader.term < this.#term)
      this.fail('committed', `a write of the old term ${status.leader.term} landed`);
    this.#term = status.leader.term;
    this.#isShareable = spec.shareable;
    const grants = grantsIn(status);
    const listed = byShard(grants);
    const highestBefore = new Map(this.#highest);
    for (const { shard, epoch, id, pod, podUid } of grants) {
      const holders = listed.get(shard);
      if (holders.length > 1 && !spec.shareable)
        this.fail('one owner', `the status lists shard ${shard} twice`);
      if (this.#listed.get(shard)?.some((before) => before.id === id && before.epoch === epoch)) continue;
      if (!(epoch > (highestBefore.get(shard) ?? 0)))
        this.fail(
          'epochs rise',
          `shard ${shard} is granted under ${epoch}, after ${highestBefore.get(shard)}`,
        );
      if (grants.filter((grant) => grant.id === id).length > spec.placement.maxShardsPerPod)
        this.fail('constraints', `${pod} is granted shard ${shard} past its cap`);
      if (spec.maintenance?.drain?.includes(pod))
        this.fail('constraints', `the drained ${pod} is granted shard ${shard}`);
      if (holders.filter(({ isKept }) => isKept).length > spec.fanOut.maxPods)
        this.fail('constraints', `shard ${shard} fans out past its cap`);
      this.grants++;
      if (holders.length > 1) this.sharedGrants++;
      this.#highest.set(shard, epoch);
      this.#committed.add(`${shard} ${epoch} ${podUid}`);
    }
    this.#listed = listed;
  }

  /** The set was deleted, or put back as a backup had it. */
  statusReplaced(status) {
    this.#term = status?.leader.term ?? 0;
    this.#listed = byShard(grantsIn(status));
  }

  stamped(pod, shard, epoch) {
    if (this.#isShareable) this.fail('fence', `${pod.label} has a token for the shareable shard ${shard}`);
    this.acts(pod, shard, epoch);
  }

  /** Called whenever an app may have begun to act, so that no overlap can begin unseen, and for each token. */
  acts(pod, shard, epoch) {
    const last = this.#acted.get(shard);
    if (last?.pod.uid !== pod.uid || last.epoch !== epoch) {
      if (!this.#committed.has(`${shard} ${epoch} ${pod.uid}`))
        this.fail(
          'committed',
          `${pod.label} acts for shard ${shard} under ${epoch}, which no status gave it`,
        );
      if (!last || epoch > last.epoch) this.#acted.set(shard, { pod, epoch });
      else if (!this.#isShareable && !this.isExcused(pod) && last.pod.uid !== pod.uid)
        this.fail('one owner', `${pod.label} acts for shard ${shard} after ${last.pod.label} took it over`);
    }
    for (const other of this.#isShareable ? [] : this.pods()) {
      const theirs = other === pod ? undefined : other.app.epochFor(shard);
      if (theirs !== undefined && !this.isExcused(theirs < epoch ? other : pod))
        this.fail('one owner', `${pod.label} and ${other.label} both act for shard ${shard}`);
    }
  }

  tokenArrived(token, machine) {
    const key = `${token.shard} ${machine}`;
    this.#arrived.set(key, [...(this.#arrived.get(key) ?? []), token]);
  }

  tokenAdmitted(token, machine) {
    const key = `${token.shard} ${machine}`;
    const last = this.#admitted.get(key);
    if (last && !isAfter(token, last))
      this.fail('fence', `${JSON.stringify(token)} is admitted for ${machine} after ${JSON.stringify(last)}`);
    this.#admitted.set(key, token);
  }

  tokenBehindMark(token, machine) {
    if (
      this.#arrived
        .get(`${token.shard} ${machine}`)
        .every((other) => other === token || isAfter(token, other))
    )
      this.fail('fence', `${JSON.stringify(token)} is refused, though it is the newest for ${machine}`);
  }

  /** Returns what is still amiss, if anything. */
  unconverged(shardCount, pods) {
    const counts = pods.map(() => 0);
    for (let shard = 0; shard < shardCount; shard++) {
      const [grant, another] = this.#listed.get(shard) ?? [];
      if (another) return `shard ${shard} is still shared`;
      const index = pods.findIndex(({ uid }) => uid === grant?.podUid);
      if (index < 0 || pods[index].app.epochFor(shard) !== grant.epoch)
        return `nobody acts for shard ${shard}`;
      counts[index]++;
    }
    return Math.max(...counts) - Math.min(...counts) > 1 ? `the shards are spread ${counts}` : undefined;
  }
}
