import type { ServerResponse } from 'node:http';
import type { ProblemBody } from '../../core/errors.js';
import { errorFrom, ShardSetError } from '../error.js';

/** Under the silence after which the SDK gives a connection up. */
const PING_MS = 30_000;

/** As an event stream, which the sidecar closes as soon as a handoff begins. It would wait for any other answer. */
export async function answerWait(
  response: ServerResponse,
  waitForJson: (gone: AbortSignal) => Promise<string>,
): Promise<void> {
  response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
  const gone = new AbortController();
  const ping = setInterval(() => response.write(':\n\n'), PING_MS);
  if (response.destroyed) gone.abort();
  response.once('close', () => gone.abort());
  try {
    response.end(`event: reply\ndata: ${await waitForJson(gone.signal)}\n\n`);
  } catch (error) {
    const isFailure = error instanceof ShardSetError && error.code === 'entity_failed';
    response.end(
      isFailure
        ? `event: failure\ndata: ${JSON.stringify({ code: error.code, detail: error.message })}\n\n`
        : '',
    );
  } finally {
    clearInterval(ping);
  }
}

/** Returns nothing if the stream was cut off before its outcome. */
export function replyToWait<Reply>(stream: string): { reply: Reply } | undefined {
  const [, event, json = ''] = /event: (reply|failure)\ndata: ([^\n]*)\n\n$/.exec(stream) ?? [];
  if (event === 'failure') throw errorFrom(JSON.parse(json) as ProblemBody);
  return event ? { reply: JSON.parse(json) as Reply } : undefined;
}
