// One pod with every shard, on PostgreSQL: what waiting alarms cost it, and how late those that fall due fire.
// BENCH_ALARMS=20000 seeds fewer, for a trial.
import { deepStrictEqual } from 'node:assert';
import { setTimeout as pause } from 'node:timers/promises';
import { shardOf } from '../../core/keys/hash.js';
import { ALARM_APP, sendFrom, statesOnceFired } from '../support/alarm-pods.js';
import { startEmbedded } from '../support/embedded.js';
import { until } from '../support/http.js';
import { sql, startPostgres } from '../support/postgres.js';
import { figure, figureRow, interleaved, limitRow, median, quantile, ratioRow, spread } from './measure.js';
import { newSet, peakRssMiB } from './tools.js';

const WAITING = Number(process.env.BENCH_ALARMS ?? 1_000_000);
const SHARDS = 256;
const SAMPLE = 1000;
const SEEDED_AT_ONCE = 50_000;
const HOUR_MS = 3_600_000;
const NAME = 'waiting';
/** A pod looks for alarms when its shards arrive, and every 5 s. */
const WATCH_MS = 6000;
/** They are set further ahead than a pod looks, so their entities stop, and each must be found and started again. */
const RINGING = { count: 2000, leadMs: 15_000, everyMs: 10 };

const keyOf = (index) => `idle${index}`;
const shardAt = (index) => shardOf(keyOf(index), SHARDS, 'murmur2');
const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);

const SEED = `
  WITH given AS (
    SELECT convert_to(key, 'UTF8') AS key, shard, due_ms FROM unnest($1::text[], $2::int[], $3::bigint[]) AS each (key, shard, due_ms)
  ), states AS (INSERT INTO shardset_states SELECT $4, $5, sha256(key), key, $7::json FROM given)
  INSERT INTO shardset_alarms SELECT $4, $5, sha256(key), key, $6, shard, due_ms, replace($8, $9, due_ms::text) FROM given`;

const storedRows = (url) =>
  sql(
    url,
    `SELECT alarms.*, state::text FROM shardset_alarms AS alarms
     FULL JOIN shardset_states USING (set_name, scope, key_hash, key) ORDER BY due_ms`,
  );

/** The SDK stores a sample. SQL must then make the very same rows from the first of them, before it makes the rest. */
async function seed(url, withPod, dueMsAt) {
  const messages = range(0, SAMPLE).map((index) => [
    keyOf(index),
    { times: { [NAME]: { at: dueMsAt(index) } } },
  ]);
  await withPod(url, (pod) => sendFrom(pod, messages));
  const bySdk = await storedRows(url);
  const [{ set_name: set, scope, layout, state, alarms, due_ms: dueMs }] = bySdk;
  const insert = (indexes) => {
    const columns = [keyOf, shardAt, dueMsAt].map((valueAt) => indexes.map(valueAt));
    return sql(url, SEED, [...columns, set, scope, layout, state, alarms, dueMs]);
  };
  await sql(url, 'TRUNCATE shardset_states, shardset_alarms');
  await insert(range(0, SAMPLE));
  deepStrictEqual(await storedRows(url), bySdk);
  for (let from = SAMPLE; from < WAITING; from += SEEDED_AT_ONCE)
    await insert(range(from, Math.min(WAITING, from + SEEDED_AT_ONCE)));
  await sql(url, 'VACUUM ANALYZE shardset_states, shardset_alarms');
  deepStrictEqual(await sql(url, 'SELECT count(*)::int FROM shardset_alarms'), [{ count: WAITING }]);
}

/** By the server's own count, to which a connection has added all of its share only once it has closed. */
async function alarmRowsRead(url) {
  const others = `SELECT FROM pg_stat_activity
    WHERE application_name = current_setting('application_name') AND pid <> pg_backend_pid()`;
  await until('the other connections to close', async () => (await sql(url, others)).length === 0);
  const [{ count }] = await sql(
    url,
    `SELECT seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = tables.relid) AS count
     FROM pg_stat_user_tables AS tables WHERE relid = 'shardset_alarms'::regclass`,
  );
  return Number(count);
}

async function latenessOf(url, pod) {
  const { count, leadMs, everyMs } = RINGING;
  const firstMs = Date.now() + leadMs;
  await sendFrom(
    pod,
    range(0, count).map((index) => [`due${index}`, { times: { due: { at: firstMs + index * everyMs } } }]),
  );
  // Looking for the end reads the whole table, and the database is to be at rest until then.
  await pause(firstMs + count * everyMs + 1000 - Date.now());
  const firings = [...(await statesOnceFired(url, 'due')).values()].flatMap(({ fired }) => fired);
  deepStrictEqual(firings.length, count);
  return firings.map(({ dueAt, firedAt }) => firedAt - dueAt);
}

export async function measure(scope) {
  const [postgres, plane] = await Promise.all([startPostgres(scope), startEmbedded(scope)]);
  const [full, empty] = [await postgres.newUrl(), await postgres.newUrl()];
  const set = await newSet(scope, plane);
  await Promise.all([set.create({ shards: SHARDS }), set.startOperator()]);
  let pods = 0;
  async function withPod(DATABASE_URL, task) {
    const pod = await set.addPod(`pod-${pods++}`, { command: ALARM_APP, env: { DATABASE_URL } });
    await set.converged();
    const result = await task(pod);
    await pod.terminate();
    return result;
  }

  const firstDueMs = Date.now() + HOUR_MS;
  const dueMsAt = (index) => firstDueMs + Math.floor((24 * HOUR_MS * index) / WAITING);
  await seed(full, withPod, dueMsAt);
  await withPod(empty, (pod) => sendFrom(pod, [[keyOf(0), { name: NAME }]]));

  /** One of the seeded entities in each shard. */
  const firsts = [...new Map(range(0, WAITING).map((index) => [shardAt(index), index])).values()];
  const life = (url) => async () => {
    const before = await alarmRowsRead(url);
    const figures = await withPod(url, async (pod) => {
      const messages = firsts.map((index) => [keyOf(index), { name: NAME }]);
      const answers = await sendFrom(pod, messages, 1);
      deepStrictEqual(
        answers.map(({ reply }) => reply),
        firsts.map((index) => (url === full ? dueMsAt(index) : null)),
      );
      await pause(WATCH_MS);
      return {
        startMs: median(answers.map(({ ms }) => ms)),
        mib: peakRssMiB(pod.app) + peakRssMiB(pod.sidecar),
      };
    });
    return { ...figures, rows: (await alarmRowsRead(url)) - before };
  };
  const lives = await interleaved({ full: life(full), empty: life(empty) }, 3, 0);
  const each = (name, field) => lives[name].map((figures) => figures[field]);
  const compare = (what, field, unit) =>
    ratioRow(what, each('full', field), ['none', each('empty', field)], unit, {});
  const addedMiB = each('full', 'mib').map((mib, round) => mib - lives.empty[round].mib);
  const lateness = await withPod(full, (pod) => latenessOf(full, pod));

  return [
    compare(`a pod's peak memory, with ${figure(WAITING)} alarms waiting`, 'mib', ' MiB'),
    limitRow('what they add', addedMiB, ' MiB', 50),
    compare("a shard's start, to its first reply", 'startMs', ' ms'),
    figureRow(
      'rows of alarms read, for each shard started',
      spread(each('full', 'rows').map((rows) => rows / firsts.length)),
    ),
    figureRow(
      `lateness of ${1000 / RINGING.everyMs} alarms a second, p50`,
      spread([median(lateness)], ' ms'),
    ),
    limitRow('the same, p99', [quantile(lateness, 0.99)], ' ms', 250),
  ];
}
