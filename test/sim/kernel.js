// Virtual time. The product's own code runs unchanged: the globals that it reads answer for the process
// whose event is running, and all the promises of one event settle before the next event begins.
import crypto from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';

const WALL_START_MS = 1.8e12;
const MAX_EVENTS = 2_000_000;
const afterMicrotasks = globalThis.setImmediate;
let kernel;

/** A clock that runs at its own rate from its own zero. */
export class Clock {
  constructor(rate = 1, zeroMs = 0, wallSkewMs = 0) {
    Object.assign(this, { rate, zeroMs, wallSkewMs });
  }

  get nowMs() {
    return this.zeroMs + kernel.nowMs * this.rate;
  }
}

export class Process {
  alive = true;
  pausedUntilMs = 0;

  constructor(name, clock) {
    Object.assign(this, { name, clock });
  }

  /** `delayMs` is true time. The action is dropped if the process dies, and put off while it is paused. */
  after(delayMs, action) {
    return kernel.schedule({ atMs: kernel.nowMs + delayMs, order: 0, process: this, action });
  }
}

const precedes = (a, b) => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);

export class Kernel {
  nowMs = 0;
  events = 0;
  current;
  #heap = [];
  #scheduled = 0;
  #outcome;

  constructor(random) {
    this.random = random;
    // eslint-disable-next-line @typescript-eslint/no-this-alias
    kernel = this;
  }

  schedule(event) {
    const heap = this.#heap;
    event.order = ++this.#scheduled;
    let index = heap.length;
    for (let up; index > 0 && precedes(event, heap[(up = (index - 1) >> 1)]); index = up)
      heap[index] = heap[up];
    return (heap[index] = event);
  }

  /** Resolves to what `end` is first given. */
  run() {
    return new Promise((resolve) => {
      const step = () => {
        if (this.#outcome) return resolve(this.#outcome);
        try {
          this.#runNext();
        } catch (error) {
          this.end({ error });
        }
        afterMicrotasks(step);
      };
      step();
    });
  }

  end(outcome) {
    this.#outcome ??= outcome;
  }

  #runNext() {
    for (;;) {
      const event = this.#pop();
      const { atMs, process, action } = event;
      if (!action || !process.alive) continue;
      if (process.pausedUntilMs > atMs) {
        event.atMs = process.pausedUntilMs;
        this.schedule(event);
        continue;
      }
      if (++this.events > MAX_EVENTS) throw new Error('a process spins');
      this.nowMs = atMs;
      this.current = process;
      return action();
    }
  }

  #pop() {
    const heap = this.#heap;
    const [first, last] = [heap[0], heap.pop()];
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
      if (!precedes(heap[child], last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}

/** For good: a process that simulates can do nothing else. */
export function takeOverGlobals() {
  setMaxListeners(0);
  const performance = { now: () => kernel.current.clock.nowMs };
  Object.defineProperty(globalThis, 'performance', { value: performance });
  Date.now = () => Math.floor(WALL_START_MS + kernel.nowMs + kernel.current.clock.wallSkewMs);
  Math.random = () => kernel.random.fraction();
  crypto.randomBytes = (size) =>
    Buffer.from(Array.from({ length: size }, () => kernel.random.integer(0, 255)));
  syncBuiltinESMExports();
  globalThis.setTimeout = (action, delayMs) =>
    kernel.current.after(Math.max(1, delayMs) / kernel.current.clock.rate, action);
  globalThis.setImmediate = (action) => kernel.current.after(0, action);
  globalThis.clearTimeout = (event) => void (event && (event.action = undefined));
  process.on('unhandledRejection', (error) => kernel.end({ error }));
}
