import type { Queryable } from './database.js';

export const STORE_FORMAT_VERSION = 1;
const MIGRATION_LOCK = 0x5348_4152;

// Keys are bytes, since text cannot hold U+0000, and are indexed by their SHA-256, since they can be long.
const TABLES = `
  CREATE TABLE shardset_format (version integer NOT NULL);
  INSERT INTO shardset_format VALUES (${STORE_FORMAT_VERSION});
  CREATE TABLE shardset_fences (
    set_name text, scope text, shard integer, epoch bigint NOT NULL, sequence bigint NOT NULL,
    PRIMARY KEY (set_name, scope, shard));
  CREATE TABLE shardset_states (
    set_name text, scope text, key_hash bytea, key bytea NOT NULL, state json NOT NULL,
    PRIMARY KEY (set_name, scope, key_hash));
  CREATE TABLE shardset_remembered (
    set_name text, scope text, key_hash bytea, key bytea NOT NULL, layout text NOT NULL, shard integer NOT NULL,
    PRIMARY KEY (set_name, scope, key_hash));
  CREATE INDEX ON shardset_remembered (set_name, scope, layout, shard);
  CREATE TABLE shardset_replies (
    set_name text, scope text, key_hash bytea, idempotency_key text,
    fingerprint text NOT NULL, reply json NOT NULL, expires_at timestamptz NOT NULL,
    PRIMARY KEY (set_name, scope, key_hash, idempotency_key));
  CREATE INDEX ON shardset_replies (expires_at);`;

// A release that does not know these two leaves them alone, so they need no new format version.
const ROW_TABLES = `
  CREATE TABLE shardset_scopes (
    id integer GENERATED ALWAYS AS IDENTITY, set_name text, scope text, layout text NOT NULL,
    PRIMARY KEY (set_name, scope));
  CREATE TABLE shardset_rows (
    scope_id integer, shard integer, key text COLLATE "C", value text NOT NULL, payload text,
    PRIMARY KEY (scope_id, shard, key)) WITH (fillfactor = 70);`;

/**
 * One call, so one round trip, and no transaction that a frozen owner could leave open. The fences stay locked
 * until it commits: a new owner's claim comes wholly before it or wholly after. A fence that is being claimed
 * right now counts as lost, rather than hold up the other shards. A function keeps its plans, and the settings
 * keep one that was made for an empty table from scanning it once it has grown.
 */
const WRITE_ROWS = `
  CREATE FUNCTION shardset_write_rows(
    of_set text, of_scope text, of_scope_id integer, shards integer[], epochs bigint[], sequences bigint[],
    put_shards integer[], put_keys text[], put_values text[], put_payloads text[], gone_shards integer[], gone_keys text[]
  ) RETURNS integer[] LANGUAGE plpgsql SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
  DECLARE held integer[] := ARRAY(
    SELECT shard FROM shardset_fences
    WHERE set_name = of_set AND scope = of_scope AND shard = ANY (shards)
      AND epoch = epochs[array_position(shards, shard)] AND sequence = sequences[array_position(shards, shard)]
    FOR SHARE SKIP LOCKED);
  BEGIN
    IF cardinality(put_keys) > 0 THEN
      INSERT INTO shardset_rows AS stored
      SELECT of_scope_id, * FROM unnest(put_shards, put_keys, put_values, put_payloads) AS given (shard, key, value, payload)
      WHERE given.shard = ANY (held)
      ON CONFLICT (scope_id, shard, key)
      DO UPDATE SET value = excluded.value, payload = coalesce(excluded.payload, stored.payload);
    END IF;
    IF cardinality(gone_keys) > 0 THEN
      DELETE FROM shardset_rows WHERE ctid = ANY (ARRAY(
        SELECT (SELECT ctid FROM shardset_rows WHERE scope_id = of_scope_id AND shard = given.shard AND key = given.key)
        FROM unnest(gone_shards, gone_keys) AS given (shard, key) WHERE given.shard = ANY (held)));
    END IF;
    RETURN held;
  END $$`;

/** Creates the tables, or checks their version. It runs in a transaction, and pods may race to it. */
export async function prepareSchema(query: Queryable): Promise<void> {
  await query('SELECT pg_advisory_xact_lock($1)', [MIGRATION_LOCK]);
  const lacks = async (table: string): Promise<boolean> =>
    (await query('SELECT 1 FROM pg_tables WHERE tablename = $1 AND schemaname = current_schema()', [table]))
      .length === 0;
  if (await lacks('shardset_format')) await query(TABLES);
  const [{ version } = { version: undefined }] = await query<{ version: number }>(
    'SELECT version FROM shardset_format',
  );
  if (version !== STORE_FORMAT_VERSION)
    throw new Error(`the tables have format ${version}, which this release does not know`);
  if (await lacks('shardset_rows')) await query(ROW_TABLES + WRITE_ROWS);
}
