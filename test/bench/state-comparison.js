// A durable counter for each key, on three pods or nodes, in three ways. It prints its rows as JSON.
import './resolve.js';

const { startEmbedded } = await import('../support/embedded.js');
const { call } = await import('../support/http.js');
const { startPostgres } = await import('../support/postgres.js');
const { printRows } = await import('./loopback-only.js');
const { databaseFlag } = await import('../support/state-set.js');
const { interleaved, ratioRow, SERVER_WARM_UPS, times } = await import('./measure.js');
const { drive, IN_FLIGHT } = await import('./programs/driver.js');
const { startRestate } = await import('./restate.js');
const { newSet, programPath } = await import('./tools.js');

const ROUND_SECONDS = 5;
/** A timer for each call would cost the load generator more than the client's own deadline does. */
const CALL_OPTIONS = {
  headers: { 'content-type': 'application/json' },
  signal: undefined,
  headersTimeout: 60_000,
};

/** Returns a function for each pod, which gives the URL of a key's counter there. */
async function startPods(scope, plane, databaseUrl, { program, path, spec }) {
  const set = await newSet(scope, plane);
  const options = {
    command: [process.execPath, programPath(program)],
    env: { DATABASE_URL: databaseUrl },
    flags: [databaseFlag(set, databaseUrl)],
  };
  const pods = await Promise.all(['a', 'b', 'c'].map((name) => set.addPod(name, options)));
  await Promise.all([set.create({ shards: 256, ...spec }), set.startOperator()]);
  await set.converged();
  return pods.map(
    ({ url }) =>
      (key) =>
        `${url}/v1/route/${key}/${path}`,
  );
}

/** Returns a round of load, after which each key's count must be the number of calls that it has had. */
function roundOn(entries) {
  const expected = new Map();
  let calls = 0;
  async function add(key, amount) {
    const url = entries[calls++ % entries.length](key);
    const { status, body } = await call(url, { add: amount }, CALL_OPTIONS);
    if (status !== 200) throw new Error(`${url} gave ${status}: ${JSON.stringify(body)}`);
    return body;
  }
  return async () => {
    const rate = await drive((key) => {
      expected.set(key, (expected.get(key) ?? 0) + 1);
      return add(key, 1);
    }, ROUND_SECONDS);
    const unchecked = expected.entries();
    await times(IN_FLIGHT, async () => {
      for (const [key, count] of unchecked) {
        const found = await add(key, 0);
        if (found !== count)
          throw new Error(`${entries[0](key)} has ${JSON.stringify(found)} after ${count} calls`);
      }
    });
    return rate;
  };
}

async function compare(scope) {
  const [plane, postgres] = await Promise.all([startEmbedded(scope), startPostgres(scope)]);
  const onPods = async (app) => roundOn(await startPods(scope, plane, await postgres.newUrl(), app));
  const { plain, entities, restate } = await interleaved(
    {
      plain: await onPods({ program: 'state-counter', path: 'add', spec: { state: {} } }),
      entities: await onPods({ program: 'entity-counter', path: 'entities/counter' }),
      restate: roundOn((await startRestate(scope)).entries),
    },
    5,
    SERVER_WARM_UPS,
  );
  const what = 'a plain app reads, adds and commits';
  return [
    ratioRow(what, plain, ['stored entities', entities], '/s', { atLeast: 0.5 }),
    ratioRow(what, plain, ['Restate', restate], '/s', { atLeast: 3 }),
  ];
}

await printRows(compare);
