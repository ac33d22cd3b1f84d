// What the simulated app's entities and durable shards do with a message: what its plan says.
import { sleep } from '../kernel.js';

const WAITS = {
  'a microtask': () => undefined,
  'a turn': () => new Promise((resolve) => setImmediate(resolve)),
  'a timer': () => sleep(3),
};

const never = () => new Promise(() => undefined);

/** A copy, since a reply is turned into JSON only later. */
const view = ({ log, tags }) => ({ log: [...log], tags: tags instanceof Set ? [...tags] : [] });

export class Handlers {
  /** By entity: the run of `receive` that is under way in this app. */
  #running = new Map();

  constructor(world, app) {
    Object.assign(this, { world, app });
  }

  forEntities(type) {
    return {
      initial: (key) => {
        this.app.enterHook(`makes ${type}/${key}`);
        return { log: [] };
      },
      start: (entity) => this.#start(type, entity),
      stop: (entity, reason) => this.#stop(type, entity, reason),
      receive: (entity, message) => this.#receive(type, entity, message),
    };
  }

  forRows() {
    return {
      open: (shard, rows) => {
        this.app.enterHook(`opens shard ${shard.shard}`);
        return { shard, rows };
      },
      receive: async ({ shard, rows }, { id }, { key }) => {
        this.app.enterHook(`handles ${id}`, this.world.traffic.callWith(id));
        const call = this.#begin(id, shard);
        await this.#work(call);
        const state = rows.get(key) ?? { log: [] };
        if (call.plan.act === 'read') return view(state);
        state.log.push(id);
        rows.set(key, state);
        shard.put(key, state);
        return view(state);
      },
    };
  }

  #start(type, entity) {
    const { world, app } = this;
    const { key, signal, epoch, state } = entity;
    const name = `${type}/${key}`;
    app.enterHook(`starts ${name}`);
    world.note('entity starts', `${app.name} starts ${name} as [${state.log}]`);
    world.lives.started({ app, type, key, signal });
    world.lives.exists(name, epoch, 'starts');
    this.#look(type, entity, true);
    return world.random.chance(0.1) ? sleep(world.random.between(1, 50)) : undefined;
  }

  async #stop(type, entity, reason) {
    const { world, app } = this;
    const { random, memory } = world;
    const name = `${type}/${entity.key}`;
    const isInMemory = type === 'memory';
    const { rollback } = app.types.get(type).options;
    app.enterHook(`stops ${name}`);
    const id = `stop${world.counts['entity stops'] ?? 0}`;
    world.note('entity stops');
    world.note(`entity stops: ${reason}`, `${app.name} stops ${name}: ${reason}`);
    if (isInMemory && reason === 'crashed' && this.#isCutShortByMove(name)) {
      if (!rollback) memory.cannotMove(name, entity);
    } else if (isInMemory) memory.stopped(name, entity, reason, reason === 'crashed' && !rollback);
    if (reason === 'released' && world.residents.isStopStuck(name)) {
      world.note('stuck stop hook', `the stop hook of ${name} adds ${id}, and is stuck`);
      world.states.mustLeaveNoTrace(id, 'its stop hook was abandoned');
      if (!rollback) memory.cannotMove(name, entity);
      entity.state.log.push(id);
      await never();
    }
    if (!random.chance(0.1)) return;
    await sleep(1 + random.fraction() * (reason === 'released' ? world.mix.slowStopMs : 50));
    if (reason !== 'released') return;
    entity.state.log.push(id);
    if (isInMemory) memory.completed(name, entity, entity.state.log, 'stop');
  }

  /** With no fault, only a handoff abandons a handler well before its timeout. */
  #isCutShortByMove(name) {
    const { mix, nowMs } = this.world;
    return (
      mix.hasTransfer && !mix.hasFaults && nowMs - this.#running.get(name)?.beganAtMs < 0.8 * mix.timeoutMs
    );
  }

  /** Shows the checkers what a hook finds. */
  #look(type, entity, isStart) {
    const { alarms, memory } = this.world;
    const [name, { log }] = [`${type}/${entity.key}`, entity.state];
    if (type === 'memory') memory.seen(name, entity, log, isStart);
    alarms.seen(name, log, (id) => entity.scheduledAt(id) !== undefined, entity.alarm?.name);
  }

  #begin(id, { shard, epoch }) {
    const { world, app } = this;
    const call = world.traffic.callWith(id);
    world.note('message', `${app.name} handles ${id} in ${call.entity}, shard ${shard}`);
    world.checker.acts(app.pod, shard, epoch);
    world.calls.handled(call);
    return call;
  }

  async #receive(type, entity, { id }) {
    const { world, app } = this;
    const name = `${type}/${entity.key}`;
    app.enterHook(`handles ${id}`, entity.alarm ? undefined : world.traffic.callWith(id));
    const other = this.#running.get(name);
    // A handler that was abandoned has been told so.
    if (other && !other.signal.aborted)
      world.calls.fail('order', `${app.name} handles ${id} in ${name} during ${other.id}`);
    const run = { id, signal: entity.signal, beganAtMs: world.nowMs };
    this.#running.set(name, run);
    this.#look(type, entity, false);
    const call = entity.alarm ? undefined : this.#begin(id, entity);
    try {
      const reply = await (call ? this.#act(entity, call) : this.#fire(entity, world.traffic.callWith(id)));
      const log = reply?.isDeleted ? [] : entity.state.log;
      if (type === 'memory')
        world.memory.completed(name, entity, log, run.signal.aborted ? 'late' : 'receive');
      return reply;
    } finally {
      if (call?.plan.way === 'keyed' && type === 'memory') world.calls.recorded(call);
      if (this.#running.get(name) === run) this.#running.delete(name);
    }
  }

  async #act(entity, call) {
    const { world, app } = this;
    const { type, act, changesFirst, told } = call.plan;
    // Its idempotency record had to make room.
    if (call.runs > 1 && !call.isStored) return view(entity.state);
    const canChange = act !== 'reject' || app.types.get(type).options.rollback;
    const change = () => act !== 'read' && act !== 'delete' && canChange && this.#change(entity, call);
    if (changesFirst) change();
    if (act === 'stuck' || act === 'overdue') {
      world.traffic.onStuck(call);
      await (act === 'stuck' ? never() : sleep(1.2 * world.mix.timeoutMs));
    }
    if (call.plan.workMs > 0 && world.mix.holdsMs > 0) await this.#leaveWorkBehind(entity.key, call);
    await this.#work(call);
    if (!changesFirst) change();
    if (told) this.#tell(entity, told, call.id, act !== 'add');
    this.#throwFor(act);
    if (act === 'set' || act === 'keep a Set') entity.state.tags = new Set([call.id]);
    if (act === 'keep a Set') world.memory.cannotMove(call.entity, entity);
    if (act === 'passivate') entity.passivate();
    const reply = view(entity.state);
    if (act !== 'delete') return reply;
    world.states.deleting(call.entity, reply.log);
    entity.delete();
    return { ...reply, isDeleted: true };
  }

  /** It ends well before any deadline, so only a fault may cut it. */
  async #leaveWorkBehind(key, { id, plan }) {
    const { world, app } = this;
    const onLost = ({ message }) => world.calls.holdLost(id, message);
    const work = async (signal) => {
      world.note('hold', `${app.name} holds ${key} after ${id}`);
      await sleep(world.random.between(0, world.mix.holdsMs));
      if (signal.aborted) onLost(signal.reason);
    };
    // A shard that has shut takes no hold for a key that had no work in flight.
    await app.types
      .get(plan.type)
      .client.holdInBackground(key, work)
      .catch(() => world.note('hold refused'));
  }

  #change(entity, { id, plan: { alarm, cancelsAlarms } }) {
    const { log } = entity.state;
    for (const owed of cancelsAlarms ? this.world.alarms.owedBy(log) : []) {
      this.world.note('alarm unscheduled');
      entity.unschedule(owed);
      log.push(`${owed}@never`);
    }
    log.push(id);
    if (alarm) entity.schedule(id, alarm.time, { id });
  }

  /** `call` is the message that scheduled the alarm. */
  async #fire(entity, call) {
    const { world, app } = this;
    const { id, isStored, plan } = call;
    const { log } = entity.state;
    const { dueAt, attempt } = entity.alarm;
    const planned = plan.alarm.mishaps[call.firings++];
    const mishap = planned === 'kill' && world.residents.areHarmless ? 'throw' : planned;
    const occurrence = `${id}@${dueAt}`;
    world.note(
      `alarm: ${mishap ?? 'add'}`,
      `${app.name} fires ${occurrence} in ${call.entity}, attempt ${attempt}: ${mishap ?? 'add'}`,
    );
    world.note(`alarm ${isStored ? 'stored' : 'in memory'}, ${plan.alarm.times > 1 ? 'repeating' : 'once'}`);
    world.checker.acts(app.pod, entity.shard, entity.epoch);
    const clockMs = isStored ? world.store.now() : Date.now();
    world.alarms.fired({ entity: call.entity, id, log, isStored, dueAt, attempt, clockMs, mishap });

    log.push(occurrence);
    if (world.alarms.timesLeft(id, log) === 0) entity.unschedule(id);
    if (plan.alarm.told) this.#tell(entity, plan.alarm.told, occurrence, mishap !== undefined);
    if (mishap === 'kill') app.after(0, () => app.crash());
    if (mishap === 'kill' || mishap === 'hang') await never();
    if (plan.alarm.workMs > 0) await sleep(plan.alarm.workMs);
    this.#throwFor(mishap);
  }

  #tell(entity, plan, toldBy, isTakenBack) {
    const call = this.world.traffic.register(this.app, plan);
    Object.assign(call, { toldBy, isTakenBack, caller: this.app.caller });
    this.world.note(isTakenBack ? 'tell taken back' : 'tell', `${toldBy} tells ${call.id}`);
    entity.tell({ id: call.id });
  }

  #throwFor(act) {
    if (act === 'reject') throw new this.app.sdk.EntityError('rejected', 'the plan says so');
    if (act === 'throw') throw new Error('the plan says so');
  }

  /** Nested calls are judged as any other, so a handler goes on whatever their outcome. */
  async #work({ id, entity, runs, plan: { type, workMs, nested, isParallel, meets, unawaited = [] } }) {
    const run = `run ${runs} of ${id}`;
    // An entity is one sender, through all its runs.
    const ask = (plan) => this.world.traffic.ask(this.app, plan, type === 'rows' ? run : entity, run);
    if (workMs > 0) await sleep(workMs);
    await meets?.();
    if (isParallel) await Promise.all(nested.map(ask));
    else for (const plan of nested) await ask(plan);
    for (const { after, plan } of unawaited) {
      await WAITS[after]();
      this.world.note('unawaited ask');
      void ask(plan);
    }
  }
}
