import type { SharedClock } from '../../core/time/shared-clock.js';
import type { DueAlarm } from '../../core/alarms/timer-heap.js';
import type { AlarmIndex, DueQuery } from '../interfaces.js';
import { NOW_MS } from './database.js';
import type { TableFinder } from './table-finder.js';
import { enterSchema } from './tables.js';

/** Bit N, as PostgreSQL's `get_bit` counts, is set for shard N. */
function bitmapOf(shards: readonly number[]): Buffer {
  const bitmap = Buffer.alloc((shards.reduce((highest, shard) => Math.max(highest, shard), 0) >> 3) + 1);
  for (const shard of shards) bitmap[shard >> 3] = (bitmap[shard >> 3] ?? 0) | (1 << (shard & 7));
  return bitmap;
}

export class PostgresAlarmIndex implements AlarmIndex {
  constructor(
    private readonly finder: TableFinder,
    private readonly clock: SharedClock,
  ) {}

  now(): number {
    return this.clock.at(performance.now());
  }

  async due({ set, scope, layout, shards, withinMs, after, limit }: DueQuery): Promise<DueAlarm[]> {
    const tables = await this.finder.known(set);
    const from = [after?.dueMs ?? -1, Buffer.from(after?.key ?? '')];
    const sentAtMs = performance.now();
    const rows = await tables.query<{ now: string; key: Buffer | null; due_ms: string }>(
      `SELECT now, key, due_ms::text FROM (SELECT ${NOW_MS} AS now, ${enterSchema('$9')}) AS clock
       LEFT JOIN LATERAL shardset_due_alarms($1, $2, $3, $4, (now::numeric + $5)::bigint, $6, sha256($7), $8)
         WITH ORDINALITY AS due ON true ORDER BY ordinality`,
      [set, scope, layout, bitmapOf(shards), withinMs, ...from, limit, tables.schema],
    );
    if (rows[0]) this.clock.observe(Number(rows[0].now), sentAtMs, performance.now());
    return rows.flatMap(({ key, due_ms: dueMs }) =>
      key ? { key: key.toString(), dueMs: Number(dueMs) } : [],
    );
  }
}
