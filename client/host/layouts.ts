import type { StampedToken } from '../api-types.js';
import { ShardSetError } from '../error.js';
import type { SidecarHttp } from '../http.js';
import { awaitPaced } from '../pace.js';
import { backOff } from '../pause.js';
import type { GrantHandlers } from '../grant-handlers.js';
import type { Layout, OwnerMap } from './owner-map.js';

/** Throws `not_owner` unless the sidecar still holds this very grant. */
export async function stamp(http: SidecarHttp, { shard, epoch }: GrantHandlers): Promise<StampedToken> {
  const request = { method: 'POST', path: '/v1/fence/token', body: JSON.stringify({ shard }), isBrief: true };
  const token = (await http.call(request, true)).json<StampedToken>();
  if (token.epoch !== epoch) throw new ShardSetError('not_owner', 'the shard was granted again');
  return token;
}

/** Finds how keys map to shards under a grant. That changes only when the set is created again. */
export class Layouts {
  /** A set that is created again has higher epochs, so this serves every grant up to its own that is still held. */
  private latest: { epoch: number; layout: Promise<Layout> } | undefined;

  constructor(
    private readonly http: SidecarHttp,
    private readonly owners: OwnerMap,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Resolves to nothing if the grant is lost first, or is of a shareable set, where no key has one owner. */
  async of(handlers: GrantHandlers): Promise<Layout | undefined> {
    const { lost } = handlers.grant;
    for (let failures = 1; !handlers.signal.aborted; failures++) {
      const known = this.latest && handlers.epoch <= this.latest.epoch ? this.latest : undefined;
      const entry = known ?? (this.latest = { epoch: handlers.epoch, layout: this.read(handlers) });
      try {
        const layout = await awaitPaced(entry.layout);
        return lost.aborted ? undefined : layout;
      } catch (error) {
        if (this.latest === entry) this.latest = undefined;
        const code = error instanceof ShardSetError ? error.code : undefined;
        if (code === 'shard_shared') return undefined;
        // The first failure is usually a loss whose event is on its way.
        if (!known && failures > 1 && !handlers.signal.aborted) this.onError(error);
        await backOff(failures, 1000, handlers.signal);
      }
    }
    return undefined;
  }

  /** The grant was held before the read and after it, so the map was that of its set. */
  private async read(handlers: GrantHandlers): Promise<Layout> {
    const layout = await this.owners.readLayout();
    await stamp(this.http, handlers);
    return layout;
  }
}
