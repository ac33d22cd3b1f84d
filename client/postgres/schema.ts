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

/** Creates the tables, or checks their version. It runs in a transaction, and pods may race to it. */
export async function prepareSchema(query: Queryable): Promise<void> {
  await query('SELECT pg_advisory_xact_lock($1)', [MIGRATION_LOCK]);
  const found = await query(
    "SELECT 1 FROM pg_tables WHERE tablename = 'shardset_format' AND schemaname = current_schema()",
  );
  if (found.length === 0) await query(TABLES);
  const [{ version } = { version: undefined }] = await query<{ version: number }>(
    'SELECT version FROM shardset_format',
  );
  if (version !== STORE_FORMAT_VERSION)
    throw new Error(`the tables have format ${version}, which this release does not know`);
}
