import { retry } from '../runtime/retry.js';
import { ShardSetError } from './error.js';

const RETRY_FOR_MS = 60_000;
const MAX_RETRY_DELAY_MS = 1000;

/** For a call that is safe to make twice, which an unknown outcome need not stop. */
export function isPermanent(error: ShardSetError): boolean {
  return error.class === 'permanent' && error.code !== 'outcome_unknown';
}

/** For a call that is safe to make twice. */
export async function untilKnown<T>(
  call: (giveUpAtMs: number) => Promise<T>,
  signal: AbortSignal | undefined,
): Promise<T> {
  const giveUpAtMs = performance.now() + RETRY_FOR_MS;
  let doubt: ShardSetError | undefined;
  const onFailure = (error: unknown): void => {
    if (!(error instanceof ShardSetError)) throw error;
    if (error.code === 'outcome_unknown') doubt = error;
    else if (error.class !== 'retryable') throw error;
    // A later "not delivered" does not undo an earlier "may have been".
    if (performance.now() >= giveUpAtMs) throw doubt ?? error;
  };
  const known = await retry(async () => ({ result: await call(giveUpAtMs) }), {
    maxDelayMs: MAX_RETRY_DELAY_MS,
    signal,
    onFailure,
  });
  if (!known) throw signal?.reason;
  return known.result;
}
