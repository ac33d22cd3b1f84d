// A plan says which entity gets a message, how it is sent, and what the handler does, nested plans included.

const MAX_DEPTH = 3;
/** Past the limit on nested calls. */
const TOO_DEEP = 36;

export class Plans {
  stuckCount = 0;
  #cycles = 0;

  constructor({ random, mix }) {
    Object.assign(this, { random, mix });
    /** Stuck handlers and their callers have keys of their own, in the same shards as the others. */
    this.bystanders = this.#ranked('k', random.integer(1, 4));
    this.exposed = mix.hasStuck ? this.#ranked('s', 2) : [];
  }

  simple(target, more) {
    return { ...target, act: 'add', way: 'ask', workMs: 0, nested: [], ...more };
  }

  /** An entity calls only those after it in one order, so no graph has a cycle, alone or with others. */
  acyclic(targets, rank = this.random.integer(0, targets.length - 1), callers = []) {
    const { random, mix } = this;
    const target = targets[rank];
    const isExposed = targets === this.exposed;
    // A stuck handler may hold a handoff up, and so for long enough to time out a handler that waits for the shard.
    const mayNest =
      rank < targets.length - 1 && callers.length < MAX_DEPTH && (isExposed || !mix.areBystandersLeaves);
    const below = () => {
      // One key's entities are in one shard, and so move together.
      const ofKey = targets.findIndex(({ key }, index) => index > rank && key === target.key);
      const next = ofKey > 0 && random.chance(0.4) ? ofKey : random.integer(rank + 1, targets.length - 1);
      return this.acyclic(targets, next, [...callers, target]);
    };
    const plan = {
      ...target,
      act: random.chance(0.7) ? 'add' : random.pick(target.type === 'rows' ? ['read'] : mix.acts),
      way: random.chance(0.6) ? 'ask' : random.pick(mix.ways),
      hasSignal: random.chance(mix.signalShare),
      workMs: random.chance(0.5) ? 0 : random.fraction() ** 4 * mix.slowMs,
      changesFirst: random.chance(0.5),
      isLarge: random.chance(0.05),
      isParallel: random.chance(0.5),
      nested: mayNest ? Array.from({ length: random.pick([0, 0, 1, 1, 2]) }, below) : [],
    };
    // In an ordered set a plain call takes its key's turn, whatever the type, so it must go to a later key.
    const isPlain = plan.way === 'routed' || (plan.way === 'keyed' && target.type === 'rows');
    const mayTakeTurn = mix.ranksByKey && callers.every(({ key }) => key < target.key);
    // A flush may be waiting for its caller, and a shard that is being flushed takes no plain call.
    const mayBePlain = !mix.shardHandlersAsk && (!mix.ordered || mayTakeTurn);
    if (isPlain && callers.length > 0 && !mayBePlain) plan.way = 'ask';
    if (plan.act === 'set' && target.type === 'memory') plan.act = 'add';
    if (mayNest && random.chance(mix.unawaitedShare))
      plan.unawaited = this.#unawaited(targets[random.integer(rank + 1, targets.length - 1)]);
    if (target.type === 'rows' || !['add', 'reject', 'throw', 'set'].includes(plan.act)) return plan;
    if (random.chance(mix.tellShare))
      plan.told = this.simple(target, { workMs: random.between(0, 20), nested: mayNest ? [below()] : [] });
    if (random.chance(mix.alarmShare)) plan.alarm = this.alarm(target);
    else plan.cancelsAlarms = random.chance(mix.alarmShare / 4);
    return plan;
  }

  /** It takes effect `times` times. Its handler's first runs go wrong as `mishaps` says. */
  alarm(target, more) {
    const { random, mix } = this;
    const times = random.pick([1, 1, 2, 3]);
    // The last is further off than the SDK looks ahead.
    const delayMs = Math.ceil(
      random.chance(0.03) && times === 1 ? 12_000 : 1 + random.fraction() ** 2 * 2500,
    );
    const kinds = [
      'throw',
      'throw',
      'reject',
      ...(target.isExposed && mix.timeoutMs < 10_000 ? ['hang'] : []),
    ];
    return {
      time: times > 1 ? { everyMs: delayMs } : { afterMs: delayMs },
      times,
      mishaps: Array.from({ length: random.pick([0, 0, 1, 2]) }, () => random.pick(kinds)),
      workMs: random.chance(0.5) ? 0 : random.between(0, 50),
      told: random.chance(0.4) ? this.simple(target) : undefined,
      ...more,
    };
  }

  /** Sometimes with a caller that waits for it. */
  stuck() {
    const { random, exposed } = this;
    this.stuckCount++;
    const target = random.pick(exposed.filter(({ type }) => type !== 'rows'));
    const act = random.pick(['stuck', 'stuck', 'overdue']);
    const plan = this.simple(target, { act, changesFirst: true });
    const caller = random.pick(exposed.slice(0, exposed.indexOf(target)));
    if (caller && random.chance(0.4)) return this.simple(caller, { nested: [plan] });
    return { ...plan, way: random.pick(['ask', 'ask', 'routed']) };
  }

  /** Returns the plans to send side by side. They have fresh keys, so that no other call is in their cycle. */
  cyclic() {
    const { random } = this;
    const kind = random.pick(['a ring', 'a ring', 'a ring', 'a mutual wait', 'a mutual wait', 'too deep']);
    const cycle = { kind, name: `c${++this.#cycles}`, isFound: false };
    const types = this.mix.types.filter(({ type }) => type !== 'rows');
    const targets = (length) =>
      Array.from({ length }, (_, index) => ({
        type: random.pick(types).type,
        key: `${cycle.name}-${index}`,
        cycle,
      }));
    const chain = ([first, ...rest]) =>
      this.simple(first, {
        // A mutual wait is found by following asks, and a plain call is none.
        way: random.chance(0.7)
          ? 'ask'
          : random.pick(kind === 'a mutual wait' ? ['keyed'] : ['keyed', 'routed']),
        nested: rest.length > 0 ? [chain(rest)] : [],
      });
    if (kind === 'too deep') return { cycle, plans: [chain(targets(TOO_DEEP))] };
    const ring = targets(random.integer(kind === 'a ring' ? 1 : 2, 3));
    if (kind === 'a ring') return { cycle, plans: [chain([...ring, ring[0]])] };
    return {
      cycle,
      plans: ring.map((each, index) => chain([each, ring[(index + 1) % ring.length]])),
    };
  }

  /** Asks that a handler does not wait for, each after a wait of some kind. The handler returns after the last. */
  #unawaited(target) {
    const { random } = this;
    return Array.from({ length: random.integer(2, 4) }, () => ({
      after: random.pick(['a microtask', 'a turn', 'a timer']),
      plan: this.simple(target, { workMs: random.pick([0, 30]) }),
    }));
  }

  #ranked(prefix, keys) {
    return this.mix.types
      .flatMap(({ type }) => Array.from({ length: keys }, (_, index) => ({ type, key: `${prefix}${index}` })))
      .map((target) => [
        this.random.fraction() + (this.mix.ranksByKey ? Number(target.key.slice(1)) : 0),
        { ...target, isExposed: prefix === 's' },
      ])
      .sort(([a], [b]) => a - b)
      .map(([, target]) => target);
  }
}
