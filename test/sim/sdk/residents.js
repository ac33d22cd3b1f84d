// Entities that no graph of calls leads to: a crowd, and a few that each misbehave in one way.
import { until } from './waiting.js';

/** Long enough for the crowd's idempotency records to be clearly older than any that follow. */
const SETTLING_MS = 2000;

export class Residents {
  /** All that have been sent a message. */
  targets = [];
  /** From then on, no alarm kills its process. */
  areHarmless = false;
  #crowd = [];
  #stuckStops = new Set();

  constructor(world) {
    this.world = world;
  }

  async moveIn() {
    const { world } = this;
    const { random, mix, plans } = world;
    const type = this.#someType(mix.hasTransfer && random.chance(0.8) ? ['memory'] : undefined);
    this.#crowd = Array.from({ length: mix.crowd }, () => this.#add(type));
    const all = this.#crowd.map((target) =>
      plans.simple(target, {
        way: mix.recordsMove ? 'keyed' : 'ask',
        // These are all due at once.
        alarm: random.chance(mix.alarmShare)
          ? plans.alarm(target, { time: { afterMs: 2500 }, times: 1 })
          : undefined,
      }),
    );
    // Each shard is likely to get one, and they show what a neighbour's mishap costs.
    if (mix.hasTransfer) all.push(...Array.from({ length: 6 }, () => plans.simple(this.#add('memory'))));
    if (mix.hasUnstorable) all.push(plans.simple(this.#add('memory'), { act: 'keep a Set' }));
    for (let count = mix.hasStuckStop ? 3 : 0; count > 0; count--) {
      const target = this.#add(this.#someType(mix.hasTransfer ? ['memory'] : undefined));
      this.#stuckStops.add(`${target.type}/${target.key}`);
      all.push(plans.simple(target));
    }
    if (all.length === 0) return;
    if (mix.crowd > 0) world.note(`crowd of ${mix.crowd}`);
    this.#send(all);
    await world.sleep(1);
    await until(world, () => world.calls.open.size === 0);
    if (mix.recordsMove && mix.crowd > 0) await world.sleep(SETTLING_MS);
  }

  /** Just before a change. */
  stir() {
    const { random, mix, plans, traffic } = this.world;
    if (random.chance(0.3)) this.#send(this.#crowd.slice(0, 60).map((target) => plans.simple(target)));
    if (!mix.recordsMove) return;
    const inMemory = this.targets.filter(({ type }) => type === 'memory');
    for (let count = 3; count > 0; count--)
      traffic.inSomeApp((app) => traffic.ask(app, plans.simple(random.pick(inMemory), { way: 'keyed' })));
  }

  /** Routed calls whose callers hang up, and whose handlers ask across shards well after that. */
  desert() {
    const { random, plans } = this.world;
    const type = this.#someType();
    const deserted = () =>
      plans.simple(this.#add(type), {
        way: 'routed',
        hasSignal: true,
        leavesAfterMs: 50,
        workMs: random.between(200, 400),
        nested: [plans.simple(this.#add(type))],
      });
    this.#send(Array.from({ length: 6 }, deserted));
  }

  /** To stored keys in many shards, after each of these delays. */
  writeAt(delaysMs) {
    const { world } = this;
    const type = this.#someType(['stored', 'direct']);
    const plans = Array.from({ length: 6 }, () => world.plans.simple(this.#add(type)));
    for (const delayMs of delaysMs) world.later(delayMs, () => this.#send(plans));
  }

  addAndDelete() {
    const { random, plans, traffic } = this.world;
    for (let count = 2; count > 0; count--) {
      const target = this.#add(this.#someType(['stored', 'direct']));
      const alarm = plans.alarm(target, { time: { everyMs: 300 }, times: 3, told: undefined });
      traffic.inSomeApp(async (app) => {
        await traffic.ask(app, plans.simple(target, { alarm }));
        await traffic.ask(app, plans.simple(target, { act: 'delete', way: random.pick(['ask', 'keyed']) }));
      });
    }
  }

  setDeadlyAlarm() {
    const { random, plans } = this.world;
    const target = this.#add(this.#someType(['stored', 'direct']));
    const mishaps = Array(random.integer(1, 3)).fill('kill');
    this.#send([
      plans.simple(target, { alarm: plans.alarm(target, { time: { afterMs: 100 }, times: 1, mishaps }) }),
    ]);
  }

  /** The first of them that a handoff stops does so for ever. */
  isStopStuck(entity) {
    if (!this.#stuckStops.has(entity)) return false;
    this.#stuckStops.clear();
    return true;
  }

  #someType(among = ['stored', 'direct', 'memory']) {
    const { random, mix } = this.world;
    return random.pick(mix.types.filter(({ type }) => among.includes(type))).type;
  }

  #add(type) {
    this.targets.push({ type, key: `r${this.targets.length}` });
    return this.targets.at(-1);
  }

  #send(plans) {
    const { traffic } = this.world;
    traffic.inSomeProcess((app) => plans.forEach((plan) => traffic.ask(app, plan, 'the crowd')));
  }
}
