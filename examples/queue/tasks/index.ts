export { QueueError } from './connection.js';
export { TaskQueue, type SubmitOptions } from './queue.js';
export {
  PermanentError,
  type Task,
  type TaskHandler,
  type TaskWorker,
  type WorkerOptions,
} from './worker.js';
