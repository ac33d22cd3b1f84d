// Entities on two pods, asked from within the first.
import { reservePort } from '../../dev/ports.js';
import { startEmbedded } from '../support/embedded.js';
import { call, until } from '../support/http.js';
import { startPostgres } from '../support/postgres.js';
import { interleaved, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { newSet, programPath, startProgram } from './tools.js';

const numberAt = async (url) => Number((await call(url)).body);

export async function measure(scope) {
  const DATABASE_URL = await (await startPostgres(scope)).newUrl();
  const runners = [];
  while (runners.length < 2)
    runners.push(
      await startProgram(scope, 'effect-runner', { DATABASE_URL, RUNNER_PORT: await reservePort() }),
    );
  const set = await newSet(scope, await startEmbedded(scope));
  const command = [process.execPath, programPath('entities')];
  const [a] = await Promise.all([
    set.addPod('a', { command, env: { DATABASE_URL } }),
    set.addPod('b', { command, env: { DATABASE_URL } }),
    set.startOperator(),
  ]);
  await set.create({ shards: 256 });
  await set.converged();
  const effect = () => numberAt(`${runners[0].url}/drive`);
  await until('both runners to host entities', async () => {
    await effect();
    return (await numberAt(runners[1].url)) > 1000;
  });

  const ours = (path) => () => numberAt(`http://127.0.0.1:${a.appPort}${path}`);
  const rates = await interleaved(
    {
      memory: ours('/memory'),
      options: ours('/options'),
      stored: ours('/stored'),
      update: ours('/update'),
      effect,
    },
    5,
    SERVER_WARM_UPS,
  );
  const baseline = ['Effect Cluster', rates.effect];
  return [
    ratioRow('entity round trip', rates.memory, baseline, '/s', { atLeast: 2 }),
    ratioRow('the same with an idempotency key and a signal', rates.options, baseline, '/s', {}),
    ratioRow('stored entity round trip', rates.stored, ['an unfenced UPDATE', rates.update], '/s', {
      atLeast: 1,
    }),
  ];
}
