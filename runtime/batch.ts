import { monotonicMs } from './clock.js';

/** Under load, writes follow each other more closely than this. */
const QUIET_MS = 0.08;

let waiting: (() => void)[] = [];
/** From when on a write may leave at once. Infinity while the process is busy. */
let quietFromMs = 0;

function runWaiting(): void {
  const tasks = waiting;
  waiting = [];
  quietFromMs = Infinity;
  for (const task of tasks) task();
  if (tasks.length === 1) quietFromMs = monotonicMs() + QUIET_MS;
}

/** Runs the task when the event loop has read all its sockets. It must not throw. */
export function afterReads(task: () => void): void {
  if (waiting.length === 0) setImmediate(runWaiting);
  waiting.push(task);
}

/**
 * Holds a write back until this turn's reads are done, so that the turn's writes leave together. They then wake
 * their reader once, and that waking is most of a write's cost. A quiet process has nothing to batch, so it
 * writes at once, which saves a tenth of its latency. The task must not throw.
 */
export function batchWrite(task: () => void): void {
  if (waiting.length > 0 || monotonicMs() < quietFromMs) return afterReads(task);
  queueMicrotask(() => {
    task();
    quietFromMs = monotonicMs() + QUIET_MS;
  });
  quietFromMs = Infinity;
}
