import type { KubeObject } from '../core/kube/objects.js';
import { ENDINGS } from '../core/resource/moves.js';
import type { FollowedSet } from '../kube/followed-set.js';
import { Informer } from '../kube/informer.js';
import { EVENTS } from '../kube/resources.js';
import { monotonicMs } from '../runtime/clock.js';
import type { Logger } from '../runtime/log.js';
import { MAX_EVENTS, MoveHistory, type PastMove } from './rules/move-history.js';
import type { PageEvent } from './rules/page-state.js';

/** A failover's Event is posted just after the status that has its move. */
const SAME_FAILOVER_MS = 5000;

interface KubeEvent extends KubeObject {
  involvedObject?: { uid?: string };
  type?: string;
  reason?: string;
  message?: string;
  lastTimestamp?: string | null;
}

function isAbout(
  { from, at, reason: cause }: PastMove,
  { reason, message, lastTimestamp }: KubeEvent,
): boolean {
  return (
    reason === 'Failover' &&
    Object.hasOwn(ENDINGS, cause) &&
    message?.startsWith(`${from} `) === true &&
    Math.abs(Date.parse(lastTimestamp ?? '') - Date.parse(at)) <= SAME_FAILOVER_MS
  );
}

/** A set's Events, and the moves of its shards. */
export class RecentEvents {
  private readonly history = new MoveHistory();
  private readonly informer: Informer<KubeEvent>;

  constructor(
    private readonly set: FollowedSet,
    log: Logger,
  ) {
    const { namespace, name } = set.ref;
    this.informer = new Informer<KubeEvent>({
      client: set.client,
      log,
      resource: EVENTS,
      scope: { namespace, fieldSelector: `involvedObject.kind=ShardSet,involvedObject.name=${name}` },
      keep: (event) => event,
      onChange: () => undefined,
    });
  }

  /** Why the Events are missing or may be out of date. */
  get fault(): string | undefined {
    return this.informer.lastError;
  }

  async run(signal: AbortSignal): Promise<void> {
    void this.informer.run(signal);
    while (!signal.aborted) {
      if (this.set.current) this.history.observe(this.set.current, monotonicMs());
      await this.set.changed.sleepUntil(Infinity, signal);
    }
  }

  /** Newest first. */
  list(): PageEvent[] {
    const uid = this.set.current?.uid;
    // Events outlive their set, and another may take its name.
    const posted = this.informer
      .all()
      .filter(({ involvedObject }) => uid === undefined || (involvedObject?.uid ?? uid) === uid)
      .sort((a, b) => Number(b.metadata.resourceVersion) - Number(a.metadata.resourceVersion))
      .slice(0, MAX_EVENTS);
    const moves = this.history
      .moves(monotonicMs())
      .filter((move) => !posted.some((event) => isAbout(move, event)))
      .map(({ at, isWarning, message }): PageEvent => ({ at, isWarning, message }));
    const events = posted.map(({ metadata, lastTimestamp, type, message }): PageEvent => ({
      at: lastTimestamp ?? metadata.creationTimestamp ?? '',
      isWarning: type === 'Warning',
      message: message ?? '',
    }));
    return [...events, ...moves].sort((a, b) => b.at.localeCompare(a.at)).slice(0, MAX_EVENTS);
  }
}
