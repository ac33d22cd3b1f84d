/** A reason to abort with. Given none, Node makes a new one, with a stack, for each signal. */
export const ABORTED = new DOMException('This operation was aborted', 'AbortError');

/** An AbortController for the request path, where making a real one for each call would be a tenth of its cost. */
export class Cancel {
  aborted = false;
  reason: unknown;
  private listener: (() => void) | undefined;
  private controller: AbortController | undefined;

  /** For the rare waits that need one. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.aborted) this.controller.abort(this.reason ?? ABORTED);
    return this.controller.signal;
  }

  /** Until `stopListening`. Several listeners at a time go through the signal. */
  listen(listener: () => void): void {
    if (this.listener) this.signal.addEventListener('abort', listener);
    else this.listener = listener;
  }

  /** The same, and at once if it has fired already. */
  whenAborted(listener: () => void): void {
    if (this.aborted) listener();
    else this.listen(listener);
  }

  stopListening(listener: () => void): void {
    if (this.listener === listener) this.listener = undefined;
    else this.controller?.signal.removeEventListener('abort', listener);
  }

  abort(reason?: unknown): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    this.listener?.();
    this.controller?.abort(reason ?? ABORTED);
  }
}
