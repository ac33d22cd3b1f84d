/** Longer than the server waits for the cluster. */
const TIMEOUT_MS = 4000;

/** Rejects with a sentence for the reader. */
export async function post<T>(path: string, body: object): Promise<T> {
  let response: Response, answer: unknown;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    response = await fetch(path, { method: 'POST', body: JSON.stringify(body), signal });
    answer = await response.json();
  } catch (cause) {
    throw new Error('The shardset command has stopped, or does not answer.', { cause });
  }
  if (!response.ok) throw new Error((answer as { detail?: string }).detail);
  return answer as T;
}
