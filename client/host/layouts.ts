import { retry } from '../../runtime/retry.js';
import type { StampedToken } from '../api-types.js';
import { ShardSetError } from '../error.js';
import type { SidecarHttp } from '../http.js';
import { awaitPaced } from '../pace.js';
import type { GrantHandlers } from '../grant-handlers.js';
import type { Layout, OwnerMap } from './owner-map.js';

const MAX_RETRY_DELAY_MS = 1000;

/** Throws `not_owner` unless the sidecar still holds this very grant. */
export async function stamp(http: SidecarHttp, { shard, epoch }: GrantHandlers): Promise<StampedToken> {
  const request = { method: 'POST', path: '/v1/fence/token', body: JSON.stringify({ shard }), isBrief: true };
  const token = (await http.call(request, true)).json<StampedToken>();
  if (token.epoch !== epoch) throw new ShardSetError('not_owner', 'the shard was granted again');
  return token;
}

/** Finds how keys map to shards under a grant. That changes only when the set is created again. */
export class Layouts {
  /**
   * It holds for every grant that is still held and has no higher epoch, since a set that is created again
   * has higher ones.
   */
  private latest: { epoch: number; layout: Promise<Layout> } | undefined;

  constructor(
    private readonly http: SidecarHttp,
    private readonly owners: OwnerMap,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Resolves to nothing if the grant is lost first, or is of a shareable set, where no key has one owner. */
  of(handlers: GrantHandlers): Promise<Layout | undefined> {
    const { signal, epoch, grant } = handlers;
    let isOwnRead = false;
    const attempt = async (): Promise<Layout | undefined> => {
      const known = this.latest && epoch <= this.latest.epoch ? this.latest : undefined;
      const entry = known ?? { epoch, layout: this.read(handlers) };
      this.latest = entry;
      isOwnRead = !known;
      try {
        const layout = await awaitPaced(entry.layout);
        return grant.lost.aborted ? undefined : layout;
      } catch (error) {
        if (this.latest === entry) this.latest = undefined;
        if (error instanceof ShardSetError && error.code === 'shard_shared') return undefined;
        throw error;
      }
    };
    const onFailure = (error: unknown, failures: number): void => {
      // The first failure is usually a loss whose event is on its way.
      if (isOwnRead && failures > 1 && !signal.aborted) this.onError(error);
    };
    return retry(attempt, { maxDelayMs: MAX_RETRY_DELAY_MS, signal, onFailure });
  }

  /** The grant was held before the read and after it, so the map was that of its set. */
  private async read(handlers: GrantHandlers): Promise<Layout> {
    const layout = await this.owners.readLayout();
    await stamp(this.http, handlers);
    return layout;
  }
}
