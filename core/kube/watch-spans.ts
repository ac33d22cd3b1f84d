export const SHORTEST_HEALTHY_WATCH_MS = 1000;
const MAX_SHORT_WATCHES = 3;
/** The API server sends its last bookmark 2 s before a watch's end, and none in a shorter watch than this. */
const SHORTEST_BOOKMARKED_SECONDS = 3;

export interface WatchEnd {
  timeoutSeconds: number;
  lastedMs: number;
  /** The server had accepted it. */
  wasOpen: boolean;
  /** It ended in an error. */
  isCut: boolean;
}

/** How long to ask each watch to last, and whether the next can go on from where the last one ended. */
export class WatchSpans {
  private shortWatches = 0;
  private capSeconds = Infinity;

  constructor(private readonly usualSeconds: number) {}

  next(random: number): number {
    return Math.min(this.capSeconds, Math.round(this.usualSeconds * (1 + random / 2)));
  }

  /**
   * A proxy may end a watch early, and then the next one works at once. A server that is going down, and may
   * come back with another history, fails the next ones too, or leaves them unanswered.
   */
  mayResume({ timeoutSeconds, lastedMs, wasOpen, isCut }: WatchEnd): boolean {
    const isEarly = lastedMs < timeoutSeconds * 900;
    if (lastedMs < SHORTEST_HEALTHY_WATCH_MS && isEarly) return ++this.shortWatches < MAX_SHORT_WATCHES;
    if (!wasOpen || (isCut && lastedMs > timeoutSeconds * 1000 + SHORTEST_HEALTHY_WATCH_MS)) return false;
    this.shortWatches = 0;
    // Watches that end before the proxy's limit get bookmarks. Without those, a quiet one's version would expire.
    this.capSeconds = isEarly
      ? Math.max(SHORTEST_BOOKMARKED_SECONDS, Math.floor(lastedMs / 1000) - 1)
      : this.capSeconds + 1;
    return true;
  }
}
