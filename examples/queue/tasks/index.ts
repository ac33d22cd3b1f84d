export { QueueError } from './connection.js';
export { PermanentError, RetryError, TimeLimitError, UnknownTaskError } from './errors.js';
export {
  TaskQueue,
  type ScheduleOptions,
  type ScheduleStatus,
  type SubmitOptions,
  type TaskOptions,
} from './queue.js';
export type { Task, TaskHandler, TaskHandlers } from './runner.js';
export { startWorker, type TaskWorker, type WorkerOptions } from './worker.js';
