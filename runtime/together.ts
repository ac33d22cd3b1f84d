let waiting: (() => void)[] = [];

function runWaiting(): void {
  const tasks = waiting;
  waiting = [];
  for (const task of tasks) task();
}

/**
 * Puts a write off until the event loop has read all its sockets. Writes that leave back to back wake their
 * reader once, and that waking is most of a write's cost. The task must not throw.
 */
export function together(task: () => void): void {
  if (waiting.push(task) === 1) setImmediate(runWaiting);
}
