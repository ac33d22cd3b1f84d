// A model of the fenced store: EntityStore and RowStore, as their interfaces state them.
import { WALL_START_MS } from '../kernel.js';
import { parseStored } from './codec.js';

const isAfter = (a, b) => a.epoch > b.epoch || (a.epoch === b.epoch && a.sequence > b.sequence);
const refusal = (code, message) => Object.assign(new Error(message), { isRefusal: true, code });

/** The tables of one entity type. */
class Scope {
  /** By shard: the latest claim. */
  fences = new Map();
  states = new Map();
  replies = new Map();
  remembered = new Map();
  alarms = new Map();
  /** By shard, and then by key. */
  rows = new Map();
  /** Commits that have passed the fence and still hold their locks. */
  inDoubt = new Set();
  layout;
  highestEpoch = 0;
  /** The highest epoch of earlier layouts. */
  endedEpoch = 0;

  claim(claim) {
    this.settle();
    if (claim.layout !== this.layout) {
      if (claim.epoch <= this.highestEpoch) throw refusal('not_owner', 'the layout is an earlier one');
      [this.layout, this.endedEpoch] = [claim.layout, this.highestEpoch];
      this.fences.clear();
    }
    const fence = this.fences.get(claim.shard);
    if (claim.epoch <= this.endedEpoch || (fence && !isAfter(claim, fence)))
      throw refusal('not_owner', 'the shard has a later claim');
    this.highestEpoch = Math.max(this.highestEpoch, claim.epoch);
    this.fences.set(claim.shard, claim);
  }

  stands({ shard, epoch, sequence }) {
    const fence = this.fences.get(shard);
    return fence?.epoch === epoch && fence.sequence === sequence;
  }

  due({ layout, shards, withinMs, after, limit }, nowMs) {
    const compare = (a, b) => a.dueMs - b.dueMs || Number(a.key > b.key) - Number(a.key < b.key);
    return [...this.alarms]
      .filter(([, { claim }]) => claim.layout !== layout || shards.includes(claim.shard))
      .map(([key, { dueMs }]) => ({ key, dueMs }))
      .filter((alarm) => alarm.dueMs <= nowMs + withinMs && (!after || compare(alarm, after) > 0))
      .sort(compare)
      .slice(0, limit);
  }

  /** Stands for waiting on their locks. */
  settle() {
    for (const commit of this.inDoubt) commit.land();
  }
}

export class Store {
  downUntilMs = 0;
  slowUntilMs = 0;
  doubtfulUntilMs = 0;
  /** Until then, the connection breaks just after the commit of each deletion. */
  doubtfulDeletionsUntilMs = 0;
  /** Entities' writes that are sent before `untilMs` arrive only at `arriveAtMs`. */
  heldWrites = { untilMs: 0, arriveAtMs: 0 };
  /** That under which the rows were first opened. */
  rowLayout;
  #scopes = new Map();

  constructor(world) {
    this.world = world;
  }

  /** Each fence falls back to just before its latest claim. Every write stays. */
  forgetLatestClaims() {
    for (const scope of this.#scopes.values()) {
      scope.settle();
      for (const [shard, { epoch, sequence }] of scope.fences)
        scope.fences.set(shard, { epoch, sequence: Math.ceil(sequence) - 0.5 });
    }
  }

  /** In milliseconds since 1970, by a clock with no skew. */
  now() {
    return Math.floor(WALL_START_MS + this.world.kernel.stepMs);
  }

  rememberedKeys(type) {
    return [...this.#scope(type).remembered.keys()];
  }

  /** The store as one process sees it. */
  connect(app) {
    const call = (name, work, heldMs) => this.#call(app, this.#scope(name), work, heldMs);
    return {
      alarmIndex: {
        now: () => this.now(),
        due: (query) => call(query.scope, (scope) => scope.due(query, this.now())),
      },
      claim: (claim) =>
        call(claim.scope, (scope) => {
          this.world.hosts.acts(app, `claims shard ${claim.shard} of ${claim.scope}`);
          this.world.trace?.(`${app.name} claims ${JSON.stringify(claim)}`);
          scope.claim(claim);
          return this.#claimed(claim, (work, heldMs) => call(claim.scope, work, heldMs));
        }),
      rows: ({ scope: name, layout }) =>
        call(name, () => {
          if ((this.rowLayout ??= layout) !== layout)
            throw refusal('bad_request', 'the rows have another layout');
          return this.#table(name, (work) => call(name, work));
        }),
      now: () => Date.now(),
    };
  }

  #scope(name) {
    if (!this.#scopes.has(name)) this.#scopes.set(name, new Scope());
    return this.#scopes.get(name);
  }

  #claimed(claim, call) {
    const checker = this.world.states;
    const read = (look) =>
      call((scope) => {
        if ([...scope.inDoubt].some((commit) => commit.claim === claim))
          throw refusal('storage_failed', 'an earlier commit is still in doubt');
        return look(scope);
      });
    return {
      save: (key, change) => {
        const { world, heldWrites } = this;
        if (change.alarms) world.alarms.saving(`${claim.scope}/${key}`);
        const heldMs = world.nowMs < heldWrites.untilMs ? heldWrites.arriveAtMs - world.nowMs : 0;
        return call((scope) => this.#save(scope, claim, key, change), heldMs);
      },
      load: (key) =>
        read(({ states }) => {
          checker.loaded(`${claim.scope}/${key}`, claim);
          return states.get(key);
        }),
      loadAlarms: (key) => read(({ alarms }) => alarms.get(key)?.json),
      recall: (key, idempotencyKey) => read(({ replies }) => replies.get(`${key} ${idempotencyKey}`)),
      remembered: () =>
        read(({ remembered }) =>
          [...remembered]
            .filter(([, { layout, shard }]) => layout !== claim.layout || shard === claim.shard)
            .map(([key]) => key),
        ),
    };
  }

  #save(scope, claim, key, { stateJson, deleted, remembered, alarms, reply }) {
    if (!scope.stands(claim)) throw refusal('not_owner', 'the shard has been claimed again');
    if ([...scope.inDoubt].some((commit) => commit.key === key)) scope.settle();
    const [entity, replyKey] = [`${claim.scope}/${key}`, reply && `${key} ${reply.idempotencyKey}`];
    if (scope.replies.has(replyKey)) throw refusal('storage_failed', 'a reply is stored under that key');
    this.#commit(scope, { claim, key, isDeletion: deleted }, () => {
      if (deleted) scope.states.delete(key);
      else if (stateJson !== undefined) scope.states.set(key, stateJson);
      if (remembered) scope.remembered.set(key, claim);
      else if (remembered === false || deleted) scope.remembered.delete(key);
      if (deleted || alarms === null) scope.alarms.delete(key);
      else if (alarms) scope.alarms.set(key, { ...alarms, claim });
      if (reply) scope.replies.set(replyKey, { fingerprint: reply.fingerprint, json: reply.json });
      if (deleted || stateJson !== undefined) this.#wrote(entity, scope.states.get(key), claim);
      if (deleted) this.world.lives.deleted(entity, claim.epoch);
      else if (remembered || alarms || stateJson !== undefined)
        this.world.lives.exists(entity, claim.epoch, 'is stored');
    });
  }

  #table(name, call) {
    const entityOf = (key) => `${name.replace('shards/', '')}/${JSON.parse(key)}`;
    return {
      load: (shard) =>
        call(
          ({ rows }) =>
            new Map([...(rows.get(shard) ?? [])].map((row) => row.map((json) => JSON.parse(json)))),
        ),
      write: (writes) =>
        call((scope) => {
          scope.settle();
          const standing = writes.filter(({ claim }) => scope.stands(claim));
          this.#commit(scope, {}, () => {
            for (const { claim, changes } of standing) {
              const rows = scope.rows.get(claim.shard) ?? new Map();
              scope.rows.set(claim.shard, rows);
              for (const { key, value } of changes) {
                if (value === undefined) rows.delete(key);
                else rows.set(key, value);
                this.#wrote(entityOf(key), value, claim);
              }
            }
          });
          return new Set(standing.map(({ claim }) => claim.shard));
        }),
    };
  }

  #wrote(entity, json, claim) {
    this.world.note('write', `the store has ${entity} as ${json}, by epoch ${claim.epoch}.${claim.sequence}`);
    this.world.states.written(entity, json === undefined ? undefined : parseStored(json), claim);
  }

  /** A commit in doubt lands later, or never. */
  #commit(scope, { isDeletion, ...about }, apply) {
    const { world } = this;
    if (isDeletion && world.nowMs < this.doubtfulDeletionsUntilMs) {
      apply();
      world.note('deletion in doubt', 'a deletion has landed, and is in doubt');
      throw refusal('outcome_unknown', 'the commit is in doubt');
    }
    if (world.nowMs >= this.doubtfulUntilMs || world.random.chance(0.6)) return apply();
    const lands = world.random.chance(0.6);
    const commit = { ...about, land: () => scope.inDoubt.delete(commit) && lands && apply() };
    scope.inDoubt.add(commit);
    world.later(world.random.fraction() ** 3 * 1000, commit.land);
    world.note(`commit in doubt that ${lands ? 'lands' : 'is lost'}`, 'a commit is in doubt');
    throw refusal('outcome_unknown', 'the commit is in doubt');
  }

  /** A request that has left arrives, whatever becomes of its sender. */
  #call(app, scope, work, heldMs = 0) {
    const { world } = this;
    const latencyMs = () =>
      world.nowMs < this.slowUntilMs && world.random.chance(0.3)
        ? world.random.between(0, this.slowUntilMs - world.nowMs)
        : world.random.between(0.2, 3);
    return new Promise((resolve, reject) =>
      world.process.after(heldMs + latencyMs(), () => {
        try {
          if (world.nowMs < this.downUntilMs) throw refusal('storage_failed', 'the store is down');
          const result = work(scope);
          app.after(latencyMs(), () => resolve(result));
        } catch (error) {
          if (!error.isRefusal) throw error;
          world.note(`store refuses: ${error.code}`, `the store refuses ${app.name}: ${error.message}`);
          app.after(latencyMs(), () => reject(new app.sdk.ShardSetError(error.code, error.message)));
        }
      }),
    );
  }
}
