import { ShardSetError } from '../../core/errors.js';
import type { Claim } from '../interfaces.js';
import type { Queryable } from './database.js';
import type { Tables } from './tables.js';

const OF_SCOPE = 'set_name = $1 AND scope = $2';
/** No token has it, so no claim of that epoch can be made again, by any release. */
const ENDED_SEQUENCE = '9223372036854775807';
/** The announcement need not wait for the disk, since the claim's second commit makes both durable. */
const WITHOUT_FLUSH = 'SET LOCAL synchronous_commit = off';

interface LayoutRow {
  is_current: boolean;
  is_ahead: boolean;
  is_settled: boolean;
}

/**
 * Ends every earlier claim, once its open transactions have. Throws `not_owner` if a later one exists.
 *
 * Writers hold the fence's row with shared locks, and those do not queue behind a waiting claim. So the claim is
 * first announced, in a commit that waits for no writer. From then on no new transaction passes the fence.
 */
export async function claimShard(tables: Tables, claim: Claim): Promise<void> {
  const announced = await tables.transaction(async (query) => {
    const layout = claim.layout === undefined ? undefined : await announceLayout(query, claim);
    if (layout && !layout.is_current) return undefined;
    if (claim.codec !== undefined)
      await query('INSERT INTO shardset_codecs VALUES ($1, $2) ON CONFLICT DO NOTHING', [
        claim.set,
        claim.scope,
      ]);
    const isLatest = await raise(query, 'shardset_claims', '<=', claim);
    return isLatest ? { isSettled: layout?.is_settled ?? true } : undefined;
  }, WITHOUT_FLUSH);
  const hasLaterClaim = (): ShardSetError =>
    new ShardSetError('not_owner', `shard ${claim.shard} has a later claim`);
  if (!announced) throw hasLaterClaim();
  const isRaised = await tables.transaction(async (query) => {
    if (!announced.isSettled) await endEarlierLayouts(query, claim);
    return raise(query, 'shardset_fences', '<', claim);
  });
  if (!isRaised) throw hasLaterClaim();
}

async function raise(query: Queryable, table: string, order: '<' | '<=', claim: Claim): Promise<boolean> {
  const raised = await query(
    `INSERT INTO ${table} AS known VALUES ($1, $2, $3, $4, $5)
     ON CONFLICT (set_name, scope, shard) DO UPDATE SET epoch = excluded.epoch, sequence = excluded.sequence
     WHERE (known.epoch, known.sequence) ${order} (excluded.epoch, excluded.sequence) RETURNING 1`,
    [claim.set, claim.scope, claim.shard, claim.epoch, claim.sequence],
  );
  return raised.length > 0;
}

/** A set that is created again has higher epochs than the old one ever had. So the highest epoch names the layout. */
async function announceLayout(
  query: Queryable,
  { set, scope, layout, epoch }: Claim,
): Promise<LayoutRow | undefined> {
  const values = [set, scope, layout, epoch];
  const read = `SELECT layout = $3 AND ended_epoch < $4 AS is_current, epoch >= $4 AS is_ahead, is_settled
    FROM shardset_layouts WHERE ${OF_SCOPE}`;
  // Shards granted together have one epoch, so most claims need not lock the scope's row.
  const [known] = await query<LayoutRow>(read, values);
  if (known?.is_ahead) return known;
  await query(
    `INSERT INTO shardset_layouts AS known VALUES ($1, $2, $3, $4, 0, true)
     ON CONFLICT (set_name, scope) DO UPDATE SET layout = $3, epoch = $4, is_settled = known.is_settled AND known.layout = $3,
       ended_epoch = CASE WHEN known.layout = $3 THEN known.ended_epoch
         ELSE greatest(known.epoch, (SELECT max(epoch) FROM shardset_fences WHERE ${OF_SCOPE} AND epoch < $4)) END
     WHERE known.epoch < $4`,
    values,
  );
  return (await query<LayoutRow>(read, values))[0];
}

/** A key may have been in any shard, so this waits for the open transactions of them all. */
async function endEarlierLayouts(query: Queryable, { set, scope }: Claim): Promise<void> {
  const [ended] = await query<{ epoch: string }>(
    `UPDATE shardset_layouts SET is_settled = true WHERE ${OF_SCOPE} AND NOT is_settled RETURNING ended_epoch::text AS epoch`,
    [set, scope],
  );
  if (ended)
    await query(`UPDATE shardset_fences SET sequence = ${ENDED_SEQUENCE} WHERE ${OF_SCOPE} AND epoch <= $3`, [
      set,
      scope,
      ended.epoch,
    ]);
}
