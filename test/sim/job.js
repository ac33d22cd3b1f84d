// A ShardRun, with the SDK's own worker in each app, and an administrator.
import { sleep } from './kernel.js';
import { Violation } from './checker.js';
import { Host } from './network.js';
import {
  addRanges,
  digest,
  parseRunSpec,
  PermanentFailure,
  readRun,
  RunStore,
  RunWorker,
  seal,
  ShardSetError,
  unpark,
} from './product.js';
import { RunChecker } from './run-checker.js';

const RUN = { namespace: 'ns', name: 'run' };
const KEYS = Array.from({ length: 96 }, (_, index) => (2 * index + 1).toString(16).padStart(2, '0'));
const SILENCE_MS = 10_000;
const FINISH_WITHIN_MS = 900_000;

const bytes = (key) => Buffer.from(key, 'hex');

export const JOB_FAULTS = {
  'failing items'(world, durationMs) {
    world.job.failingUntilMs = world.until(durationMs);
  },
  'killing item'(world, durationMs) {
    world.job.killing = { key: world.random.pick(KEYS), untilMs: world.until(3 * durationMs) };
    return world.job.killing.key;
  },
  'stopped run'({ job, random }) {
    if (random.chance(0.3)) job.cancel();
  },
};

export class Job {
  failingUntilMs = 0;
  killing = { untilMs: 0 };

  constructor(world) {
    this.world = world;
    this.itemMs = world.random.pick([0.02, 0.1, 0.3]) * world.leaseMs;
    // Workers that split often do so at the same time, and compete for the last room.
    this.splitChance = world.random.pick([0.03, 0.03, 0.3]);
    this.checker = new RunChecker(KEYS, (promise, detail) =>
      world.kernel.end({ error: new Violation(promise, detail) }),
    );
  }

  apply() {
    const { api, random, leaseMs } = this.world;
    const cuts = ['', ...['20', '50', '51', '90'].filter(() => random.chance(0.5)), ''];
    const ranges = cuts.slice(1).map((end, index) => ({ start: cuts[index], end }));
    const wanted = random.chance(0.7) ? ranges : random.some(ranges);
    const draw = random.fraction();
    const [isOpen, isCancelledWhileOpen] = [draw < 0.4, draw < 0.1];
    const spec = parseRunSpec({
      set: 'set',
      keyEncoding: 'Hex',
      ...(isOpen ? { openRanges: [] } : { ranges: wanted }),
      leaseSeconds: leaseMs / 1000,
      maxRetries: random.integer(0, 3),
      maxRanges: random.pick([6, 9, 14, 40]),
    });
    api.put('shardruns', { metadata: RUN, spec });
    if (isOpen) void this.#list(wanted, isCancelledWhileOpen);
  }

  cancel() {
    const { api } = this.world;
    const run = api.get('shardruns', RUN.name);
    if (!run.spec.stop) api.put('shardruns', { ...run, spec: { ...run.spec, stop: 'Cancelled' } });
  }

  /** Adds the ranges one by one while the workers are at work, and then seals the run. */
  async #list(ranges, isCancelledWhileOpen) {
    const { world } = this;
    const store = new RunStore(world.network.clientFor(new Host(), world.process), RUN.namespace);
    const edits = [...ranges.toReversed().map((range) => (run) => addRanges(run, [range])), seal];
    while (edits.length > 0) {
      // Only the last addition and the seal are left.
      if (isCancelledWhileOpen && edits.length === 2) this.cancel();
      await world.sleep(world.random.fraction() * 4 * world.leaseMs);
      const result = await store
        .updateRun(RUN.name, (stored) => edits[0](readRun(stored)))
        .then(
          () => 'stored',
          ({ code }) => (['too_many_ranges', 'run_ended'].includes(code) ? code : undefined),
        );
      if (result)
        world.note(`${edits.shift() === seal ? 'seal' : 'addition'} ${result}`, `the lister: ${result}`);
    }
  }

  onCommit({ plural, object }) {
    if (plural === 'shardruns') {
      this.world.trace?.(
        `run ${object.status?.phase} ${JSON.stringify([object.status?.ranges, object.status?.reservations])}`,
      );
      this.checker.runCommitted(object);
    }
    if (plural !== 'shardranges') return;
    const { id, state, start, end, cursor, epoch, holder, parked, halted, unpublished } = object.spec;
    const notes = [holder?.pod, parked?.reason, halted && 'halted', unpublished && 'has children to publish'];
    const kind = `range ${halted ? 'halted' : (parked?.reason ?? state)}`;
    this.world.note(
      kind,
      `range ${id} [${start},${end}) ${state} at ${cursor?.key} epoch ${epoch} ${notes.filter(Boolean)}`,
    );
    this.checker.rangeCommitted(object.spec);
  }

  startWorker(app) {
    const runs = {
      claim: (run, body) => this.#callSidecar(app, (service) => service.claim(run, body)),
      change: (run, id, kind, body, signal) =>
        this.#callSidecar(app, (service) => service.change(run, id, { ...body, kind }), signal),
    };
    const onError = (error) => {
      if (error instanceof TypeError || error.code === 'range_corrupt') this.world.kernel.end({ error });
      this.world.trace?.(`${app.name}: ${error.message}`);
    };
    const options = { run: RUN.name, concurrency: this.world.random.integer(1, 2), maxAttempts: 2 };
    app.after(
      1,
      () => new RunWorker({ runs, onError }, { ...options, work: (range) => this.#work(app, range) }),
    );
  }

  /** Once the faults are over, unparking is all that a run may need. */
  async finish() {
    const { world } = this;
    const store = new RunStore(world.network.clientFor(new Host(), world.process), RUN.namespace);
    for (const deadlineMs = world.nowMs + FINISH_WITHIN_MS; ; await world.sleep(1000)) {
      const { phase, reason } = world.api.get('shardruns', RUN.name).status ?? {};
      if (phase === 'Done' || phase === 'Cancelled') return world.note(`run ${phase}`, `the run is ${phase}`);
      if (world.nowMs > deadlineMs)
        throw new Violation('convergence', `the run is still ${phase}: ${reason}`);
      if (reason !== 'RangesParked') continue;
      for (const { spec } of world.api.list('shardranges').filter(({ spec }) => spec.state === 'Parked')) {
        const order = { epoch: spec.epoch, operation: `unpark ${spec.epoch}` };
        await store.update(RUN.name, spec.id, (range) => unpark(range, order, Date.now(), digest));
        world.note('unpark', `the administrator unparks ${spec.id}`);
      }
    }
  }

  /** Loopback HTTP: JSON both ways, and no answer from a sidecar that has died. Now and then one is lost. */
  #callSidecar(app, action, signal) {
    const { world } = this;
    return new Promise((resolve, reject) => {
      const unavailable = () => reject(new ShardSetError('unavailable', 'no answer'));
      const { sidecar } = app.pod;
      const timer = setTimeout(unavailable, sidecar.alive ? SILENCE_MS : 1);
      signal?.addEventListener('abort', unavailable, { once: true });
      const answer = (settle) =>
        app.after(0.2, () => {
          clearTimeout(timer);
          signal?.removeEventListener('abort', unavailable);
          return world.random.chance(0.03) ? unavailable() : settle();
        });
      sidecar.after(0.2, () =>
        action(sidecar.assembly.runs).then(
          (result) => answer(() => resolve(JSON.parse(JSON.stringify(result)))),
          ({ code, message }) => {
            world.note(`refused: ${code}`, `${sidecar.name} refuses: ${message}`);
            if (code === 'range_corrupt') this.checker.fail('invariants', message);
            answer(() => reject(new ShardSetError(code, message)));
          },
        ),
      );
    });
  }

  async #work(app, range) {
    const { random } = this.world;
    const after = range.cursor?.key.toString('hex') ?? '';
    const running = [];
    const keys = KEYS.filter((key) => key > after && range.contains(bytes(key)));
    try {
      for (const [index, key] of keys.entries()) {
        if (range.signal.aborted || !range.contains(bytes(key))) break;
        if (range.splitWanted || random.chance(this.splitChance)) {
          await Promise.all(running);
          if (await this.#split(range, keys.slice(index + 1))) return;
        }
        running.push(this.#doItem(app, range, key));
        running.at(-1).catch(() => undefined);
        if (running.length === 3) await running.shift();
      }
      await Promise.all(running);
    } finally {
      await Promise.allSettled(running);
    }
  }

  /** Resolves to whether the range was replaced. */
  async #split(range, later) {
    const { random } = this.world;
    const inside = (keys) =>
      keys.filter((key) => range.contains(bytes(key)) && key > range.start.toString('hex'));
    const replaces = random.chance(0.3);
    // The cuts of a replacement may lie behind the cursor.
    const candidates = inside(replaces ? KEYS : later);
    if (candidates.length === 0) return false;
    const cuts = [...new Set([0, 1, 2].map(() => random.pick(candidates)))].sort().map(bytes);
    try {
      if (replaces)
        await range.splitReplace(
          [range.start, ...cuts].map((start, index) => ({ start, end: cuts[index] ?? range.end })),
        );
      else await range.splitResidual(cuts[0]);
      this.world.note(replaces ? 'split-replace' : 'split-residual', `${range.id} has split`);
      return replaces;
    } catch (error) {
      if (error.code !== 'too_many_ranges') throw error;
      return false;
    }
  }

  async #doItem(app, range, key) {
    const { world } = this;
    const finish = range.begin(bytes(key));
    await sleep(world.random.fraction() * 2 * this.itemMs);
    if (!range.held()) throw range.lost.reason;
    this.checker.acts(app.name, range, key);
    if (key === this.killing.key && world.nowMs < this.killing.untilMs) {
      app.exit();
      world.later(1000, () => app.pod.startApp());
      return new Promise(() => undefined);
    }
    if (world.nowMs < this.failingUntilMs && world.random.chance(0.5))
      throw world.random.chance(0.1) ? new PermanentFailure('NotFound') : new Error('the item failed');
    this.checker.finished.add(key);
    finish();
  }
}
