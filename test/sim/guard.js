import { Process } from './kernel.js';
import { Host } from './network.js';
import {
  AssignmentCache,
  Budget,
  Guard,
  IGNORED,
  markRefusal,
  KeyedMutex,
  REFUSALS,
  Sets,
} from './product.js';
import { SET } from './sidecar.js';

/** The product's guard in a proxy-only pod, on a disk that outlives its crashes. */
export class GuardPod {
  host = new Host();
  #disk = new Map();

  constructor(world) {
    this.world = world;
    this.start();
  }

  start() {
    const { world } = this;
    const process = new Process('guard', world.newClock());
    this.process = process;
    process.after(0, () => {
      const cache = new AssignmentCache(
        world.network.clientFor(this.host, process),
        SET,
        world.logFor(process),
      );
      const gates = new KeyedMutex(
        new Budget('waiting', { calls: 1000, bytes: 1e6, shareFactor: 4, forIngress: 0.5 }),
        'machine',
      );
      this.guard = new Guard(
        new Sets(cache, []),
        { admit: (...check) => this.#admit(...check) },
        gates,
        IGNORED,
      );
      void cache.run(new AbortController().signal);
    });
  }

  submit(text, token, machine) {
    const { checker, network } = this.world;
    this.process.after(network.latencyMs(), async () => {
      checker.tokenArrived(token, machine);
      try {
        const waiter = { waitUntilMs: performance.now() + 10_000, bytes: 1 };
        const { openGate } = await this.guard.enter(text, machine, waiter);
        checker.tokenAdmitted(token, machine);
        openGate();
      } catch (error) {
        if (error.code === undefined) throw error;
        if (error.code === 'stale_token') this.world.note('stale token refused', `guard refuses ${text}`);
        if (error.message === REFUSALS.behind_mark) checker.tokenBehindMark(token, machine);
      }
    });
  }

  async #admit(token, machine) {
    const [floor, mark] = [`${token.shard}`, `${token.shard} ${token.epoch} ${machine}`];
    const refusal = markRefusal(token, this.#disk.get(floor) ?? 0, this.#disk.get(mark) ?? 0);
    if (!refusal) this.#disk.set(floor, token.epoch).set(mark, token.sequence);
    return refusal;
  }
}
