import type { FastifyInstance } from 'fastify';
import { Problem } from '../../core/errors.js';
import { formatToken } from '../../core/fence/token.js';
import { monotonicMs } from '../../runtime/clock.js';
import { OPERATIONS } from './schema.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Guard } from '../fence/guard.js';
import type { Membership } from '../member/membership.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import { serve } from './serve.js';

/** A check waits this long for a guarded call that holds the machine's gate. */
const GATE_WAIT_MS = 10_000;

export function serveFenceApi(
  server: FastifyInstance,
  cache: AssignmentCache,
  { member }: Membership,
  guard: Guard,
  metrics: SidecarMetrics,
): void {
  serve(server, OPERATIONS.token, ({ body }) => {
    const shard = cache.shardNamedBy(body);
    if (cache.require().spec.shareable)
      throw new Problem('shard_shared', `ShardSet ${cache.name} is shareable`);
    const stamp = member.stamp(shard, monotonicMs());
    if (!stamp) throw new Problem('not_owner', `this pod does not hold shard ${shard}`);
    metrics.tokens.inc();
    const { epoch, sequence } = stamp;
    return { token: formatToken({ set: cache.name, shard, epoch, sequence }), shard, epoch, sequence };
  });

  serve(server, OPERATIONS.check, async ({ body }) => {
    const waiter = { waitUntilMs: monotonicMs() + GATE_WAIT_MS, bytes: body.machine.length };
    const { token, openGate } = await guard.enter(body.token, body.machine, waiter);
    openGate();
    const { shard, epoch, sequence } = token;
    return { shard, epoch, sequence };
  });
}
