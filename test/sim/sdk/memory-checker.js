// The promises about entities with no store, judged from what their hooks see and from how each grant starts.
// A state is a log of ids, and a grant is `{ shard, epoch }`. This file imports nothing.

/** The results of a start that say that nothing was lost. */
const QUIET_STARTS = ['warm', 'first', 'none'];
/** After these, an entity with no alarm is over. */
const ENDINGS = ['idle', 'evicted', 'passivated', 'crashed'];

export class MemoryChecker {
  /**
   * By entity: the `log` that its last completed hook left, when that was, and under which grant. `orElse` has the logs
   * that it has instead if a hook ended just as it was abandoned. `mayBeOver` says that it may have ended by itself.
   */
  #entities = new Map();
  /** By shard: its starts that told of a loss, the latest epoch that an app has begun, and its count of silent losses. */
  #shards = new Map();
  /** By grant: the process that has it, and those of its clients that have begun it. */
  #holders = new Map();
  #unmovable = new Set();
  /** The highest epoch of a set that has been deleted. */
  #deletedEpoch = 0;

  /** `isHealthy` if there are only planned changes. */
  constructor({ fail, now, note, hasAlarms, idleMs, hasTransfer, isHealthy }) {
    Object.assign(this, { fail, now, note, hasAlarms, idleMs, hasTransfer, isHealthy });
  }

  started({ shard, epoch }, result) {
    if (QUIET_STARTS.includes(result)) return;
    const { losses, hasUnmovable } = this.#shard(shard);
    const isCold = result !== 'incomplete';
    losses.push({ epoch, isCold });
    if (this.isHealthy && (isCold || !hasUnmovable))
      this.fail('warm', `shard ${shard} starts at ${epoch}: ${result}`);
  }

  cannotMove(entity, { shard }) {
    this.#unmovable.add(entity);
    this.#shard(shard).hasUnmovable = true;
  }

  put(app, { shard, epoch }) {
    this.#holders.set(`${shard} ${epoch}`, { app, clients: new Set() });
  }

  /** A grant that begins twice has lapsed in between, or its app has restarted unseen. No start tells of either. */
  begun(app, client, { shard, epoch }) {
    const known = this.#shard(shard);
    known.latestEpoch = Math.max(known.latestEpoch, epoch);
    const holder = this.#holders.get(`${shard} ${epoch}`) ?? { app, clients: new Set() };
    this.#holders.set(`${shard} ${epoch}`, { app, clients: new Set([...holder.clients, client]) });
    const hasLapsed = holder.clients.has(client);
    if (holder.app !== app || (hasLapsed && !this.hasTransfer)) known.silentLosses++;
    if (hasLapsed && this.isHealthy) this.fail('warm', `${app.name} has lost shard ${shard} for a moment`);
    if (hasLapsed && holder.app === app) this.note('grant resumed');
  }

  setDeleted(epochs) {
    const begun = [...this.#shards.values()].map(({ latestEpoch }) => latestEpoch);
    this.#deletedEpoch = Math.max(this.#deletedEpoch, ...epochs, ...begun);
  }

  /** What a hook finds. */
  seen(entity, { shard, epoch }, log, isStart) {
    const last = this.#entities.get(entity);
    if (epoch < last?.epoch) return;
    // A shard handler tells of the grant only once its previous run has returned.
    const known = this.#shard(shard);
    known.latestEpoch = Math.max(known.latestEpoch, epoch);
    if (last) this.#check(last, { shard, epoch }, log, isStart);
    const { silentLosses } = known;
    const atMs = log.length > 0 ? last?.atMs : this.now();
    this.#entities.set(entity, { entity, shard, epoch, log: [...log], orElse: [], atMs, silentLosses });
  }

  /** `hook` is `receive`, `stop`, or `late` for a `receive` whose entity has been told to stop. */
  completed(entity, { epoch }, log, hook) {
    const last = this.#entities.get(entity);
    if (last?.epoch !== epoch) return;
    if (hook === 'late') return void last.orElse.push([...log]);
    if (!this.isHealthy) last.orElse.push(last.log);
    last.log = [...log];
    if (hook === 'receive') last.atMs = this.now();
  }

  /** A hook whose reply has come was not abandoned. */
  replied(entity, log) {
    const last = this.#entities.get(entity);
    if (last && `${last.log}` === `${log}`)
      last.orElse = last.orElse.filter(({ length }) => length > log.length);
  }

  /** With `takesAlarms`, the entity ends even if it has alarms. */
  stopped(entity, { epoch }, reason, takesAlarms) {
    const last = this.#entities.get(entity);
    if (last?.epoch === epoch && ENDINGS.includes(reason) && (takesAlarms || !this.#hasAlarms(last)))
      last.mayBeOver = true;
  }

  /** The log of an entity that has alarms for certain. */
  logWithAlarms(entity) {
    const last = this.#entities.get(entity);
    return last && !this.#mayBeLost(last) && this.#hasAlarms(last) ? last.log : [];
  }

  #check(last, { shard, epoch }, log, isStart) {
    const hasMoved = epoch !== last.epoch;
    const what = `${last.entity} is [${log}] at ${epoch}`;
    const isKept = [last.log, ...last.orElse].some((each) => `${each}` === `${log}`);
    if (!isKept && !(isStart && log.length === 0 && this.#mayBeLost(last)))
      this.fail(
        hasMoved ? 'moved whole' : 'state kept',
        `${what}, but its last hook left [${last.log}] at ${last.epoch}`,
      );
    if (!hasMoved || log.length === 0) return;
    if (this.#shard(shard).losses.some((loss) => loss.isCold && loss.epoch === epoch))
      this.fail('moved whole', `${what}, after a cold start`);
    this.note(this.hasAlarms(log) ? 'entity moved with alarms' : 'entity moved');
  }

  #hasAlarms({ log, orElse }) {
    return [log, ...orElse].every(this.hasAlarms);
  }

  #mayBeLost(last) {
    const { entity, shard, epoch, atMs } = last;
    const { losses, latestEpoch, silentLosses } = this.#shard(shard);
    // A clock may be 5% fast.
    const mayBeIdle = !this.#hasAlarms(last) && this.now() - atMs >= 0.95 * this.idleMs;
    const isLostInMove = this.hasTransfer
      ? losses.some((loss) => loss.epoch > epoch && (loss.isCold || this.#unmovable.has(entity)))
      : latestEpoch > epoch;
    return (
      last.mayBeOver ||
      mayBeIdle ||
      isLostInMove ||
      silentLosses > last.silentLosses ||
      epoch <= this.#deletedEpoch
    );
  }

  #shard(shard) {
    if (!this.#shards.has(shard)) this.#shards.set(shard, { losses: [], latestEpoch: 0, silentLosses: 0 });
    return this.#shards.get(shard);
  }
}
