// The sidecar's own calls, beside routes that do nothing.
import { startEmbedded } from '../support/embedded.js';
import { interleaved, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { newSet, startProgram, wrk } from './tools.js';

const POST = 'wrk.method = "POST"; wrk.headers["Content-Type"] = "application/json"';
/** More than any one round sends, so that each round's tokens are above the last's. */
const SEQUENCES_PER_ROUND = 1e7;

export async function measure(scope) {
  const empty = await startProgram(scope, 'empty-fastify');
  const set = await newSet(scope, await startEmbedded(scope));
  const [pod] = await Promise.all([set.addPod('a'), set.startOperator()]);
  await set.create({ shards: 256 });
  await set.converged();
  const grant = (await pod.token(0)).replace(/\d+$/, '');
  let round = 0;
  const checks = () => ({
    lua: `${POST}; local n = ${++round * SEQUENCES_PER_ROUND}
      request = function()
        n = n + 1
        return wrk.format(nil, nil, nil, string.format('{"token":"${grant}%d","machine":"vm-%d"}', n, n % 10000))
      end`,
  });
  const keyed = { lua: `${POST}; wrk.body = '{"key":"alice"}'` };
  const rates = await interleaved(
    {
      locate: () => wrk(scope, `${pod.url}/v1/locate?key=alice`),
      get: () => wrk(scope, `${empty.url}/?key=alice`),
      token: () => wrk(scope, `${pod.url}/v1/fence/token`, keyed),
      post: () => wrk(scope, empty.url, keyed),
      check: () => wrk(scope, `${pod.url}/v1/fence/check`, checks()),
    },
    5,
    SERVER_WARM_UPS,
  );
  return [
    ratioRow('`/v1/locate`', rates.locate, ['empty GET', rates.get], '/s', { atLeast: 0.85 }),
    ratioRow('`/v1/fence/token`', rates.token, ['empty POST', rates.post], '/s', { atLeast: 0.85 }),
    ratioRow('`/v1/fence/check`, synced', rates.check, ['empty POST', rates.post], '/s', { atLeast: 0.5 }),
  ];
}
