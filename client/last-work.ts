// Each client of a process has its own run of a grant. In a handoff, one's last work may need another's entities.
import { whenAborted } from '../runtime/waiting.js';
import { awaitPaced, nextTurn } from './pace.js';
import type { GrantHandlers } from './grant-handlers.js';

/** By grant: the runs whose handoff has begun. */
const closing = new Map<string, Set<GrantHandlers>>();

const grantOf = ({ shard, epoch }: GrantHandlers): string => `${shard} ${epoch}`;

export function noteClosing(handlers: GrantHandlers): void {
  const grant = grantOf(handlers);
  const runs = closing.get(grant) ?? new Set();
  if (runs.has(handlers) || handlers.grant.lost.aborted) return;
  closing.set(grant, runs.add(handlers));
  handlers.grant.lost.addEventListener('abort', () => {
    runs.delete(handlers);
    if (runs.size === 0) closing.delete(grant);
  });
}

/** Resolves once the run is released and nothing in this process is at work on its shard, or when it is lost. */
export async function whenWorkHasEnded(handlers: GrantHandlers): Promise<void> {
  await whenAborted(handlers.signal);
  const sharing = closing.get(grantOf(handlers));
  const runs = sharing?.has(handlers) ? [...sharing] : [handlers];
  const ended = async (): Promise<void> => {
    await Promise.all(runs.map(({ signal }) => whenAborted(signal)));
    // By the next turn, every type has begun to stop its entities.
    await awaitPaced(nextTurn());
    const findBusy = (): GrantHandlers | undefined =>
      runs.find(({ busy, grant }) => !busy.isNone && !grant.lost.aborted);
    for (let each = findBusy(); each; each = findBusy())
      await Promise.race([each.busy.none(), whenAborted(each.grant.lost)]);
  };
  await Promise.race([ended(), whenAborted(handlers.grant.lost)]);
}
