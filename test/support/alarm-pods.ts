import { join } from 'node:path';
import { call, until } from './http.js';
import { sql } from './postgres.js';
import { ROOT } from './processes.js';

export const ALARM_APP = [process.execPath, join(ROOT, 'test/support/alarm-app.js')];

/** Has the pod's app send each [key, message], and resolves to each `{ reply, ms }`. */
export async function sendFrom({ appPort }, messages, atOnce) {
  return (await call(`http://127.0.0.1:${appPort}`, { messages, atOnce })).body;
}

/** Resolves, once no alarm of the keys with this prefix is left, to their stored states by key. */
export async function statesOnceFired(url, prefix) {
  const ofKeys = 'WHERE substring(key for length($1::bytea)) = $1';
  const values = [Buffer.from(prefix)];
  await until(
    'every alarm to fire',
    async () => (await sql(url, `SELECT FROM shardset_alarms ${ofKeys} LIMIT 1`, values)).length === 0,
  );
  const rows = await sql(url, `SELECT key, state FROM shardset_states ${ofKeys}`, values);
  return new Map(rows.map(({ key, state }) => [`${key}`, state]));
}
