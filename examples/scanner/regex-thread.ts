// Patterns run in a thread, which can be ended when one backtracks for ever. Meanwhile leases are renewed as usual.
import { Worker } from 'node:worker_threads';

const CHECK_EVERY_MS = 50;

export const [UNTESTED, NO_MATCH, MATCH, GAVE_UP] = [0, 1, 2, 3];

// The outcomes are shared memory, so they outlast the thread. A pattern throws when it overflows its stack.
const PROGRAM = `
  const { parentPort } = require('node:worker_threads');
  parentPort.on('message', ({ pattern, texts, from, to, outcomes }) => {
    const search = new RegExp(pattern, pattern.flags + 'g');
    texts.forEach((text, index) => {
      search.lastIndex = from;
      try {
        const match = search.exec(text);
        outcomes[index] = match && match.index < to ? ${MATCH} : ${NO_MATCH};
      } catch {
        outcomes[index] = ${GAVE_UP};
      }
    });
    parentPort.postMessage(null);
  });`;

export interface RegexRequest {
  pattern: RegExp;
  texts: string[];
  /** A match must start at or after `from`, and before `to`. */
  from: number;
  to: number;
  /** Processor time, so that neither a busy machine nor a frozen process makes a pattern slow. */
  msForEach: number;
  msInAll: number;
}

export interface RegexResponse {
  /** One for each text. If time ran out, those after the one that was being tested are UNTESTED. */
  outcomes: Uint8Array;
  spentMs: number;
}

let thread: Worker | undefined;
let queue: Promise<unknown> = Promise.resolve();

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

async function execute({ msForEach, msInAll, ...request }: RegexRequest): Promise<RegexResponse> {
  thread ??= new Worker(PROGRAM, { eval: true, execArgv: [] });
  const worker = thread;
  const outcomes = new Uint8Array(new SharedArrayBuffer(request.texts.length));
  const startedMs = cpuMs();
  let [current, currentSinceMs, spentMs] = [0, startedMs, 0];
  let timer: NodeJS.Timeout | undefined;
  const end = await new Promise<'done' | 'timeout' | Error>((resolve) => {
    worker.on('message', () => resolve('done')).on('error', resolve);
    worker.postMessage({ ...request, outcomes });
    timer = setInterval(() => {
      const [index, nowMs] = [outcomes.indexOf(UNTESTED), cpuMs()];
      if (index !== current) [current, currentSinceMs] = [index, nowMs];
      spentMs = nowMs - startedMs;
      if (index >= 0 && (nowMs - currentSinceMs > msForEach || spentMs > msInAll)) resolve('timeout');
    }, CHECK_EVERY_MS);
  });
  clearInterval(timer);
  if (end === 'done') {
    worker.removeAllListeners('message').removeAllListeners('error').unref();
    return { outcomes, spentMs };
  }
  thread = undefined;
  worker.ref();
  await worker.terminate();
  if (end instanceof Error) throw end;
  if (outcomes[current] === UNTESTED) outcomes[current] = GAVE_UP;
  return { outcomes, spentMs };
}

/** Requests take turns, so that each is charged for its own time alone. */
export function testInThread(request: RegexRequest): Promise<RegexResponse> {
  const response = queue.then(() => execute(request));
  queue = response.catch(() => undefined);
  return response;
}
