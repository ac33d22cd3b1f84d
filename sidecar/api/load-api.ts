import type { FastifyInstance } from 'fastify';
import { Problem } from '../../core/errors.js';
import { loadSettings } from '../../core/resource/spec.js';
import { OPERATIONS } from './schema.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import { serve } from './serve.js';

export function serveLoadApi(
  server: FastifyInstance,
  cache: AssignmentCache,
  membership: Membership,
  metrics: SidecarMetrics,
): void {
  serve(server, OPERATIONS.load, ({ body: { reports } }) => {
    const { spec } = cache.require();
    if (loadSettings(spec)?.source !== 'Reported' && reports.some(({ load }) => load !== undefined))
      throw new Problem(
        'bad_request',
        `load counts only if ShardSet ${cache.name} has spec.load.source: Reported`,
      );
    if (!spec.shareable && reports.some(({ saturated }) => saturated !== undefined))
      throw new Problem('bad_request', `saturated counts only if ShardSet ${cache.name} has spec.shareable`);

    // Several keys of one report may fall in one shard.
    const byShard = new Map<number, { load?: number; saturated?: boolean }>();
    const served: { shard: number; key: string | undefined; calls: number }[] = [];
    for (const { load, saturated, calls, ...name } of reports) {
      const shard = cache.shardNamedBy(name);
      const sum = byShard.get(shard) ?? {};
      if (load !== undefined) sum.load = (sum.load ?? 0) + load;
      if (saturated !== undefined) sum.saturated ||= saturated;
      if (calls !== undefined) served.push({ shard, key: name.key, calls });
      byShard.set(shard, sum);
    }
    return membership.change((member, nowMs) => {
      for (const { shard, key, calls } of served) {
        member.meter.countCalls(shard, key, calls, nowMs);
        metrics.deliveredCalls.inc(calls);
      }
      const ignored = [...byShard.keys()].filter((shard) => !member.keeps(shard, nowMs));
      for (const shard of ignored) byShard.delete(shard);
      for (const [shard, { load, saturated }] of byShard) {
        if (load !== undefined) member.meter.record(shard, load, nowMs);
        if (saturated !== undefined) member.meter.setSaturated(shard, saturated, nowMs);
      }
      return { ignored };
    });
  });
}
