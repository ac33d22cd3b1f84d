import type { SharedClock } from '../../core/time/shared-clock.js';
import { NOW_MS, type Queryable } from './database.js';
import type { Tables } from './tables.js';

/** Whose rows they are. As a statement's first three values. */
export type RowScope = [set: string, scope: string, layout: string];

const MAX_ID_TRIES = 1000;

export const STARTED_AT = 'extract(epoch FROM pg_postmaster_start_time())::numeric::text';

/** Each read looks it up, since a server that takes over may have given the number to another scope. */
export const SCOPE_ID = '(SELECT id FROM shardset_scopes WHERE set_name = $1 AND scope = $2 AND layout = $3)';

/** Null unless several scopes have the id `own.id`. */
const SHARERS = `(SELECT string_agg(format('%s of %s', scope, set_name), ' and ' ORDER BY set_name, scope)
  FROM shardset_scopes WHERE id = own.id HAVING count(*) > 1)`;

const READ = `SELECT id, layout, ${SHARERS} AS sharers, ${NOW_MS} AS now, ${STARTED_AT} AS started_at
  FROM shardset_scopes AS own WHERE set_name = $1 AND scope = $2`;

/** The subqueries do not see the new row. */
const ADD = `INSERT INTO shardset_scopes AS added (set_name, scope, layout) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING
  RETURNING EXISTS (SELECT FROM shardset_scopes WHERE id = added.id)
    OR EXISTS (SELECT FROM shardset_rows WHERE scope_id = added.id) AS is_taken`;

interface StoredScope {
  id: number;
  layout: string;
  sharers: string | null;
  now: string;
  started_at: string;
}

function sharedId(sharers: string): Error {
  return new Error(
    `${sharers} have one id in shardset_scopes, so their rows may be mixed, and are left as they are. ` +
      'To part them, see "Copying the database" in docs/guides/store.md',
  );
}

/** The id's sequence may be behind the rows, and the database may lack the step that guards against that. */
async function tryToAdd(query: Queryable, [set, scope, layout]: RowScope): Promise<void> {
  const [added] = await query<{ is_taken: boolean }>(ADD, [set, scope, layout]);
  if (added?.is_taken)
    await query('DELETE FROM shardset_scopes WHERE set_name = $1 AND scope = $2', [set, scope]);
}

/** Adds the scope if it is new, and checks that its rows are its own. `startedAt` is of the server that answered. */
export async function openScope(
  tables: Tables,
  clock: SharedClock,
  wanted: RowScope,
): Promise<{ id: number; startedAt: string }> {
  const [set, scope, layout] = wanted;
  // Each try that fails moves the sequence past one of the ids in use.
  for (let tries = 0; tries < MAX_ID_TRIES; tries++) {
    const sentAtMs = performance.now();
    const [stored] = await tables.query<StoredScope>(READ, [set, scope]);
    if (!stored) {
      await tables.transaction((query) => tryToAdd(query, wanted));
      continue;
    }
    if (stored.sharers !== null) throw sharedId(stored.sharers);
    if (stored.layout !== layout)
      throw new Error(
        `the rows of ${scope} are for the hash and shard count ${stored.layout}, and ShardSet ${set} has ${layout}`,
      );
    clock.observe(Number(stored.now), sentAtMs, performance.now());
    return { id: stored.id, startedAt: stored.started_at };
  }
  throw new Error(`no free id was found for ${scope} in shardset_scopes. Run \`shardset migrate\``);
}

/** Throws if any scopes share an id. */
export async function checkScopeIds(tables: Tables): Promise<void> {
  const [shared] = await tables.query<{ sharers: string }>(
    `SELECT ${SHARERS} AS sharers FROM shardset_scopes AS own ORDER BY 1 NULLS LAST LIMIT 1`,
  );
  if (shared?.sharers) throw sharedId(shared.sharers);
}
