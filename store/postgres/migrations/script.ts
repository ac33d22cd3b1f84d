import pg from 'pg';
import { STORE_FUNCTIONS } from './functions.js';
import { IS_PATH_CHOSEN } from './locate.js';
import { LATEST_STEP, MIGRATION_STEPS, STORE_FORMAT_VERSION, STORE_TABLES } from './steps.js';

/** Every release takes it before it creates anything. It ends with the transaction, as a pooler needs. */
export const MIGRATION_LOCK = 0x5348_4152;

/** Whoever wants a table queues behind a migration that waits for it. */
export const BOUND_LOCK_WAITS = "SET LOCAL lock_timeout = '500ms'";

/**
 * The last step that the schema with this oid has had. It is recorded in a function's text, and not in a row, since
 * replication and dumps of data copy rows to databases that have not had the step. Any role can read it there, too.
 */
export function recordedStep(schemaOid: string): string {
  return `coalesce((SELECT substring(prosrc FROM '[0-9]+')::integer FROM pg_proc
    WHERE proname = 'shardset_migration' AND pronamespace = ${schemaOid}), 0)`;
}

/** No set is known here, so any doubt is the user's to settle. */
const FIND_SCHEMA = `
  homes := ARRAY(SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE relname = 'shardset_format' AND relpersistence <> 't' ORDER BY 1);
  on_path := ARRAY(SELECT home FROM unnest(homes) AS home WHERE home = ANY (current_schemas(false)));
  IF cardinality(on_path) > 1 OR (on_path = '{}' AND homes <> '{}' AND NOT ${IS_PATH_CHOSEN}) THEN
    RAISE 'the store has tables in the schema %, and the search_path is %. Say which to migrate, with --schema',
      array_to_string(homes, ' and '), current_setting('search_path');
  END IF;
  PERFORM set_config('search_path', coalesce(quote_ident(coalesce(on_path[1], current_schema())), ''), true);`;

const CHECK_SCHEMA = `
  here := (SELECT oid FROM pg_namespace WHERE nspname = current_schema());
  IF here IS NULL THEN
    RAISE 'the schema for the store does not exist, or the role lacks USAGE on it' USING ERRCODE = 'invalid_schema_name';
  END IF;
  missing := ARRAY(SELECT unnest('{${STORE_TABLES.join()}}'::name[]) EXCEPT SELECT relname FROM pg_class WHERE relnamespace = here);
  done := ${recordedStep('here')};
  IF NOT 'shardset_format' = ANY (missing) THEN
    FOR other IN SELECT version FROM shardset_format WHERE version <> ${STORE_FORMAT_VERSION} LOOP
      RAISE 'the tables have format %, which this release does not know', other.version;
    END LOOP;
    IF done > ${LATEST_STEP} THEN RETURN; END IF;
    FOR other IN SELECT relnamespace::regnamespace AS schema, relname FROM pg_class WHERE relname = ANY (missing)
      AND relnamespace NOT IN (SELECT relnamespace FROM pg_class WHERE relname = 'shardset_format')
    LOOP
      RAISE '% is in the schema %, and shardset_format in %. The store needs all its tables in one',
        other.relname, other.schema, current_schema();
    END LOOP;
  END IF;
  IF missing <> '{}' THEN done := 0; END IF;`;

/**
 * Scopes that already share an id must not hold up the others. The SDK refuses their rows, and a later run
 * adds the index.
 */
const FINISH = `
  INSERT INTO shardset_format SELECT ${STORE_FORMAT_VERSION} WHERE NOT EXISTS (SELECT FROM shardset_format);
  IF EXISTS (SELECT FROM shardset_scopes GROUP BY id HAVING count(*) > 1) THEN
    RAISE WARNING 'some scopes have one id in shardset_scopes. To part them, see "Copying the database" in docs/guides/store.md';
  ELSIF to_regclass('shardset_scopes_id_key') IS NULL THEN
    CREATE UNIQUE INDEX shardset_scopes_id_key ON shardset_scopes (id);
  END IF;
  CREATE OR REPLACE FUNCTION shardset_migration() RETURNS integer LANGUAGE sql AS 'SELECT ${LATEST_STEP}';`;

/**
 * What an administrator adds gets the grants and the owner of what was there, or running apps could not use it. The
 * grants are those of a table that every release both reads and deletes from. They suffice if the owner cannot be set.
 */
const KEEP_RIGHTS = `
  FOR other IN SELECT added, privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
    FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))), unnest(missing) AS added
    WHERE relnamespace = here AND relname = 'shardset_remembered' AND NOT relname = ANY (missing)
  LOOP
    EXECUTE format('GRANT %s ON %I TO %s', other.privilege_type, other.added, other.role);
  END LOOP;
  FOR other IN SELECT kind, object, relowner::regrole AS owner FROM pg_class, (
      SELECT 'TABLE', oid::regclass::text, relowner FROM pg_class WHERE relnamespace = here AND relname = ANY (missing)
      UNION ALL SELECT 'FUNCTION', oid::regprocedure::text, proowner FROM pg_proc
      WHERE pronamespace = here AND proname = ANY ('{${[...STORE_FUNCTIONS.matchAll(/(?<=FUNCTION )\w+/g)].join()},shardset_migration}')
    ) AS made (kind, object, maker)
    WHERE relnamespace = here AND relname = 'shardset_format' AND maker <> relowner
  LOOP
    BEGIN
      EXECUTE format('ALTER %s %s OWNER TO %s', other.kind, other.object, other.owner);
    EXCEPTION WHEN insufficient_privilege THEN NULL;
    END;
  END LOOP;`;

/**
 * SQL that brings the store's tables up to date from any state, and leaves a newer database alone. It runs in a
 * READ COMMITTED transaction. Without a schema, it finds one by the search_path.
 */
export function migrationScript(schema: string | undefined): string {
  const steps = MIGRATION_STEPS.map((sql, index) => `\n  IF done < ${index + 1} THEN${sql}\n  END IF;`);
  // The schema's name stays outside the dollar quotes, which it could end.
  return `${schema === undefined ? '' : `SET LOCAL search_path = ${pg.escapeIdentifier(schema)};\n`}DO $migration$
DECLARE
  homes name[];
  on_path name[];
  here oid;
  missing name[];
  done integer;
  other record;
BEGIN
  PERFORM pg_advisory_xact_lock(${MIGRATION_LOCK});
  ${BOUND_LOCK_WAITS};
  SET LOCAL client_min_messages = warning;
${[schema === undefined ? FIND_SCHEMA : '', CHECK_SCHEMA, STORE_FUNCTIONS, ...steps, FINISH, KEEP_RIGHTS].join('\n')}
END $migration$;`;
}
