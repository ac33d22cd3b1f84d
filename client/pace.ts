// The sidecar confirms the pod's shards for 2 s at a time, so they expire if its heartbeats go unread. Any work that
// grows with the number of entities, messages or shards is therefore done in slices, with a turn of the event loop between.
import { Fifo } from '../core/data/fifo.js';
import { outsideCalls } from '../runtime/outside-calls.js';

/** A turn can hold a few slices, and the promises that each has set going. */
const SLICE_MS = 5;

let turn: Promise<void> | undefined;

/** Resolves once the event loop has looked at its sockets. */
export function nextTurn(): Promise<void> {
  turn ??= new Promise((resolve) =>
    setImmediate(() => {
      turn = undefined;
      resolve();
    }),
  );
  return turn;
}

/** For a loop that must not wait behind the work that `paced` has queued. */
export class Slice {
  private endsAtMs = performance.now() + SLICE_MS;

  get isOver(): boolean {
    return performance.now() >= this.endsAtMs;
  }

  /** Once its time is up, lets the event loop turn and begins again. */
  async yieldIfOver(): Promise<void> {
    if (!this.isOver) return;
    await nextTurn();
    this.endsAtMs = performance.now() + SLICE_MS;
  }
}

/** The slice of this turn of the event loop. It begins with the turn's first paced step. */
let shared: Slice | undefined;
const waiting = { begun: new Fifo<() => void>(), new: new Fifo<() => void>() };

/**
 * Takes the step at once while this turn has time left, and otherwise in a later one. Work that has `begun` goes first,
 * since its timeout is running. The cost must come before the step's first await: a thousand callers that each look at
 * the clock and then await would all find time left.
 */
export function paced<T>(step: () => T, work: keyof typeof waiting = 'begun'): T | Promise<Awaited<T>> {
  if (!shared) {
    shared = new Slice();
    void resumeWaiting();
  }
  if (!shared.isOver) return step();
  return new Promise<void>((resolve) => waiting[work].push(resolve)).then(step) as Promise<Awaited<T>>;
}

async function resumeWaiting(): Promise<void> {
  do {
    await nextTurn();
    const slice = new Slice();
    shared = slice;
    while (!slice.isOver) {
      const resume = waiting.begun.shift() ?? waiting.new.shift();
      if (!resume) break;
      resume();
      // This tick runs only after all the promises that the step has set going, so their cost counts against the slice too.
      await new Promise((resolve) => process.nextTick(resolve));
    }
    // What arrives from the sockets has a slice of its own.
    shared = new Slice();
  } while (!waiting.begun.isEmpty || !waiting.new.isEmpty);
  shared = undefined;
}

/** A Map or a Set may change meanwhile, and an item may have left it by the time of its step. */
export async function forEachPaced<T>(items: Iterable<T>, step: (item: T) => void): Promise<void> {
  for (const item of items) await paced(() => void step(item), 'new');
}

const sharers = new WeakMap<Promise<unknown>, (() => void)[]>();

/** For a promise that very many may await. They go on a few at a time. */
export async function awaitPaced<T>(promise: Promise<T>): Promise<T> {
  await new Promise<void>((resolve) => {
    const others = sharers.get(promise);
    if (others) return void others.push(resolve);
    const all = [resolve];
    const resumeAll = (): Promise<void> => {
      sharers.delete(promise);
      return forEachPaced(all, (resume) => resume());
    };
    sharers.set(promise, all);
    void promise.then(resumeAll, resumeAll);
  });
  return promise;
}

/** Steps that must keep their order. Each is taken at once if it can be. */
export class Backlog {
  private readonly steps = new Fifo<() => void>();
  private isRunning = false;

  add(step: () => void): void {
    this.steps.push(step);
    if (!this.isRunning) void outsideCalls(() => this.run());
  }

  private async run(): Promise<void> {
    this.isRunning = true;
    for (let step = this.steps.shift(); step; step = this.steps.shift()) await paced(step, 'new');
    this.isRunning = false;
  }
}
