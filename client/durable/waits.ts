import { ShardSetError } from '../error.js';
import type { Exchange } from '../host/exchange.js';
import { errorOf, failureOf, isFinalFailure, type FailureBody } from '../host/wire.js';
import { PING_MS } from '../http.js';

/**
 * Answers with an event stream, since the sidecar ends those when a handoff begins. It would wait for any
 * other response.
 */
export async function serveWait(
  exchange: Exchange,
  waitForJson: (gone: AbortSignal) => Promise<string>,
): Promise<void> {
  exchange.begin('text/event-stream');
  const gone = new AbortController();
  const ping = setInterval(() => exchange.write(':\n\n'), PING_MS);
  if (exchange.hasHungUp) gone.abort();
  exchange.onHangUp(() => gone.abort());
  try {
    exchange.end(`event: reply\ndata: ${await waitForJson(gone.signal)}\n\n`);
  } catch (error) {
    exchange.end(
      isFinalFailure(error) ? `event: failure\ndata: ${JSON.stringify(failureOf(error))}\n\n` : '',
    );
  } finally {
    clearInterval(ping);
  }
}

/** Throws `outcome_unknown` if the stream was cut off before its outcome. */
export function replyToWait<Reply>(stream: string): Reply {
  const [, event, json = ''] = /event: (reply|failure)\ndata: ([^\n]*)\n\n$/.exec(stream) ?? [];
  if (event === 'failure') throw errorOf(JSON.parse(json) as FailureBody);
  if (!event) throw new ShardSetError('outcome_unknown', 'the wait was cut off');
  return JSON.parse(json) as Reply;
}
