// Sends the planned messages through the SDK, and tells the checkers what came of each.
import { sleep } from '../kernel.js';

const OUTCOMES = { reject: 'rejected', throw: 'entity_failed', set: 'entity_failed' };
const LARGE = 'x'.repeat(3000);
/** Above the SDK's longest wait: a minute of retries, the last of which meets two minutes of silence. */
const LONGEST_CALL_MS = 200_000;
/** For a hop or two, and a clock that runs slow. */
const slack = (durationMs) => 1.06 * durationMs + 100;

export class Traffic {
  #calls = new Map();
  /** By entity. */
  #callsTo = new Map();

  constructor(world) {
    this.world = world;
  }

  inSomeApp(task) {
    const { app } = this.world.random.pick(this.world.cluster.running) ?? {};
    app?.after(0, () => app.isListening && task(app));
  }

  /** In an app, or in the script beside it. */
  inSomeProcess(task) {
    this.inSomeApp((app) => {
      const { script } = app;
      if (!script?.isAsking || this.world.random.chance(0.5)) return task(app);
      this.world.note('script asks');
      script.after(0, () => task(script));
    });
  }

  toEveryBystander() {
    const { plans } = this.world;
    this.inSomeApp((app) =>
      plans.bystanders.forEach((_, rank) => this.ask(app, plans.acyclic(plans.bystanders, rank))),
    );
  }

  /** For a shard handler. The message makes no plain call, since a released shard would take none. */
  askBystander(app, sender, kind) {
    const { world } = this;
    const plan = world.plans.simple(world.random.pick(world.plans.bystanders), {
      workMs: world.random.between(0, 20),
    });
    world.note(`shard handler asks: ${kind}`, `${sender} asks`);
    return this.ask(app, plan, sender);
  }

  callWith(id) {
    return this.#calls.get(id);
  }

  callsTo(entity) {
    return this.#callsTo.get(entity) ?? [];
  }

  /** All the tells that handlers have made. */
  get tells() {
    return [...this.#calls.values()].filter(({ toldBy }) => toldBy);
  }

  register(app, plan, sender) {
    const { mix } = this.world;
    const { type, key, act, way, cycle, isExposed, isProbe } = plan;
    const isStuck = act === 'stuck' || act === 'overdue';
    const isSheltered = !mix.hasFaults && !isExposed;
    const call = {
      id: `m${this.#calls.size + 1}`,
      entity: `${type}/${key}`,
      app,
      plan,
      sender: `${app.name} ${sender}`,
      runs: 0,
      firings: 0,
      isStored: type !== 'memory',
      isSheltered,
      isRetried: way === 'keyed' && type !== 'memory',
      // A keyed message that is tried again goes to the back.
      isOrdered:
        type !== 'rows' && sender !== undefined && way !== 'routed' && (way !== 'keyed' || isSheltered),
      expected: [isStuck ? 'outcome_unknown' : (OUTCOMES[act] ?? 'reply')],
      withinMs: isSheltered ? mix.promptMs : LONGEST_CALL_MS,
      promise: 'calls finish',
    };
    if (isProbe) call.promise = 'recovery';
    else if (cycle) call.promise = 'cycles';
    else if (mix.hasStuck && isSheltered) call.promise = 'isolation';
    if (plan.hasSignal) call.expected.push('aborted');
    if (cycle) call.expected.push('call_cycle');
    call.isUnkeepable = type === 'rows' && way === 'keyed';
    if (call.isUnkeepable) call.expected.push('bad_request');
    if (isStuck) this.world.states.mustLeaveNoTrace(call.id, 'its handler was abandoned');
    if (plan.alarm) this.world.alarms.planned(call.id, call.entity, plan.alarm.times);
    this.#callsTo.set(call.entity, [...this.callsTo(call.entity), call]);
    return this.#calls.set(call.id, call).get(call.id);
  }

  /** Runs in the app, and resolves to the outcome. */
  async ask(app, plan, sender = 'main', run = undefined) {
    const { world } = this;
    const call = this.register(app, plan, sender);
    Object.assign(call, { run, caller: { name: call.id } });
    const repeat = { ...call, isRepeat: true };
    const outcome = await this.#send(call);
    const hasRecord = call.isStored || world.mix.recordsMove;
    const isRepeatable = outcome === 'reply' && plan.way === 'keyed' && plan.act === 'add' && hasRecord;
    if (isRepeatable && sender === 'main')
      app.after(world.random.between(0, 3000), () => {
        world.note(call.isStored ? 'repeat' : 'repeat in memory', `${app.name} repeats ${call.id}`);
        void this.#send({ ...repeat, oldestVersion: call.oldestVersion });
      });
    return outcome;
  }

  /** The caller of a stuck handler must be let go at the handler's deadline. */
  onStuck(call) {
    const { calls, mix } = this.world;
    this.world.note(`${call.plan.act} handler`, `${call.id} is ${call.plan.act}`);
    if (!mix.hasFaults) calls.mustEndWithin(call, slack(mix.timeoutMs), 'isolation');
  }

  async #send(call) {
    const { world } = this;
    const { id, app, entity, plan } = call;
    world.note(`sent: ${plan.way}`, `${call.sender} sends ${id} to ${entity}: ${plan.act}, ${plan.way}`);
    world.calls.asked(call);
    const signal = plan.hasSignal ? this.#signalFor(call) : undefined;
    let [outcome, reply, detail] = ['reply'];
    try {
      reply = await app.asCaller(call.caller, () => this.#transmit(call, signal));
    } catch (error) {
      const isAbort = signal?.aborted && error === signal.reason;
      if (!isAbort && typeof error.code !== 'string') throw error;
      [outcome, detail] = [isAbort ? 'aborted' : error.code, error.message];
    }
    world.note(
      `outcome: ${outcome}`,
      `${app.name} gets for ${id}: ${outcome}, ${detail ?? JSON.stringify(reply)}`,
    );
    if (outcome === 'call_cycle' && plan.cycle) plan.cycle.isFound = true;
    call.outcome = outcome;
    if (reply && !call.isStored && !call.isRepeat) world.memory.replied(entity, reply.log);
    world.calls.ended(call, outcome, reply);
    return outcome;
  }

  #signalFor(call) {
    const { random, calls, mix } = this.world;
    const controller = new AbortController();
    void sleep(call.plan.leavesAfterMs ?? random.fraction() ** 3 * 1000).then(() => {
      // DurableShards lets a commit finish.
      if (!mix.hasFaults && call.plan.type !== 'rows') calls.mustEndWithin(call, slack(0), 'calls finish');
      controller.abort(new Error('the sender has left'));
    });
    return controller.signal;
  }

  async #transmit({ id, app, plan: { type, key, way, isLarge } }, signal) {
    const { host, client } = app.types.get(type);
    const message = isLarge ? { id, padding: LARGE } : { id };
    const idempotencyKey = way === 'keyed' ? id : undefined;
    if (way !== 'routed' && !(type === 'rows' && idempotencyKey))
      return host.ask(key, message, { idempotencyKey, signal });
    // As an app in another language would.
    const answer = await client.send(key, host.path, { json: message, idempotencyKey, signal });
    if (answer.ok) return answer.json();
    const { code, detail } = answer.json();
    throw Object.assign(new Error(detail), { code });
  }
}
