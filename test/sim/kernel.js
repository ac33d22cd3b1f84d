// Virtual time. The product's own code runs unchanged: the globals that it reads answer for the process
// whose event is running, and all the promises of one event settle before the next event begins.
import crypto from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';

export const WALL_START_MS = 1.8e12;
const MAX_EVENTS = 2_000_000;
const afterMicrotasks = globalThis.setImmediate;
let kernel;

/** A clock that runs at its own rate from its own zero. */
export class Clock {
  constructor(rate = 1, zeroMs = 0, wallSkewMs = 0) {
    Object.assign(this, { rate, zeroMs, wallSkewMs });
  }

  get nowMs() {
    return this.zeroMs + kernel.stepMs * this.rate;
  }
}

export class Process {
  alive = true;
  pausedUntilMs = 0;
  busyUntilMs = 0;
  /** A turn of its event loop runs the events that were ready when the turn began. */
  turn = { beganAtMs: -1, lastOrder: 0, spentMs: 0 };

  constructor(name, clock) {
    Object.assign(this, { name, clock });
  }

  /** `delayMs` is true time. The action is dropped if the process dies, and put off while it is paused or busy. */
  after(delayMs, action) {
    const atMs = kernel.stepMs + delayMs;
    return kernel.schedule({ atMs, dueMs: atMs, order: 0, process: this, action });
  }

  /** Takes CPU time in the event that is running. The process's clock goes on, and its other events wait. */
  spend(durationMs) {
    this.busyUntilMs = kernel.stepMs + durationMs;
    this.turn.spentMs += durationMs;
  }

  kill() {
    this.alive = false;
  }

  /** What a timer of this process calls for `action`. */
  bind(action) {
    return action;
  }
}

/** What `setTimeout` and its kin return. */
class Timer {
  #process = kernel.current;
  #action;
  #delayMs;
  #event;

  constructor(action, delayMs, repeats) {
    const bound = this.#process.bind(action);
    this.#action = () => {
      if (repeats) this.refresh();
      bound();
    };
    this.#delayMs = delayMs / this.#process.clock.rate;
    this.refresh();
  }

  refresh() {
    if (this.#event) this.#event.action = undefined;
    this.#event = this.#process.after(this.#delayMs, this.#action);
    return this;
  }

  clear() {
    this.#event.action = undefined;
    this.#action = undefined;
  }

  ref() {
    return this;
  }

  unref() {
    return this;
  }
}

/** On the clock of the process that calls it. */
export const sleep = (durationMs) => new Promise((resolve) => setTimeout(resolve, durationMs));

const precedes = (a, b) => (a.atMs - b.atMs || a.dueMs - b.dueMs || a.order - b.order) < 0;

export class Kernel {
  nowMs = 0;
  events = 0;
  current;
  #heap = [];
  #scheduled = 0;
  #outcome;

  constructor(random) {
    this.random = random;
    kernel = this;
  }

  /** The true time within the running event, which is ahead of `nowMs` by the CPU time that the event has taken. */
  get stepMs() {
    return Math.max(this.nowMs, this.current?.busyUntilMs ?? 0);
  }

  schedule(event) {
    event.order = ++this.#scheduled;
    return this.#push(event);
  }

  #push(event) {
    const heap = this.#heap;
    let index = heap.length;
    while (index > 0) {
      const parent = (index - 1) >> 1;
      if (!precedes(event, heap[parent])) break;
      heap[index] = heap[parent];
      index = parent;
    }
    heap[index] = event;
    return event;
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
        event.dueMs = process.pausedUntilMs;
        this.schedule(event);
        continue;
      }
      // It keeps its place, so a process that yields reads its sockets before it goes on.
      if (process.busyUntilMs > atMs) {
        event.atMs = process.busyUntilMs;
        this.#push(event);
        continue;
      }
      if (event.dueMs > process.turn.beganAtMs || event.order > process.turn.lastOrder)
        process.turn = { beganAtMs: atMs, lastOrder: this.#scheduled, spentMs: 0 };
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
  Date.now = () => Math.floor(WALL_START_MS + kernel.stepMs + kernel.current.clock.wallSkewMs);
  Math.random = () => kernel.random.fraction();
  crypto.randomBytes = (size) =>
    Buffer.from(Array.from({ length: size }, () => kernel.random.integer(0, 255)));
  crypto.randomUUID = () =>
    crypto
      .randomBytes(16)
      .toString('hex')
      .replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  globalThis.crypto.randomUUID = crypto.randomUUID;
  syncBuiltinESMExports();
  // As in Node, a delay that is missing or out of range is 1 ms.
  const inRange = (delayMs) => (delayMs >= 1 && delayMs < 2 ** 31 ? delayMs : 1);
  globalThis.setTimeout = (action, delayMs) => new Timer(action, inRange(delayMs), false);
  globalThis.setInterval = (action, delayMs) => new Timer(action, inRange(delayMs), true);
  globalThis.setImmediate = (action) => new Timer(action, 0, false);
  for (const clear of ['clearTimeout', 'clearInterval', 'clearImmediate'])
    globalThis[clear] = (timer) => timer?.clear();
  AbortSignal.timeout = (delayMs) => {
    const controller = new AbortController();
    setTimeout(() => controller.abort(new globalThis.DOMException('timed out', 'TimeoutError')), delayMs);
    return controller.signal;
  };
  for (const crash of ['unhandledRejection', 'uncaughtException'])
    process.on(crash, (error) => kernel.end({ error }));
}
