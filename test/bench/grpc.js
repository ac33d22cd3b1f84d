// Unary gRPC calls to an app that costs little: the health service of Go's gRPC.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Client, credentials } from '@grpc/grpc-js';
import { reservePort } from '../../dev/ports.js';
import { metadataOf } from '../support/grpc.js';
import { ROOT, run } from '../support/processes.js';
import { interleaved, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { accepting, startNginx, startTwoPods } from './tools.js';

const METHOD = '/grpc.health.v1.Health/Check';
/** The answer `status: SERVING`, in protobuf. The request is empty. */
const SERVING = Buffer.of(8, 1);
const MESSAGE_PREFIX_BYTES = 5;
const ROUND_SECONDS = 2;

async function startApp(scope) {
  const program = join(scope.dir, 'grpc-health');
  const source = join(ROOT, 'test/bench/programs/grpc-health.go');
  const { code, stderr } = await run(['go', 'build', '-trimpath', '-o', program, source], {
    cwd: join(ROOT, 'test/cluster/tools'),
    env: { CGO_ENABLED: '0' },
    timeoutMs: 600_000,
  });
  if (code !== 0) throw new Error(`cannot build ${source}:\n${stderr}`);
  const port = await reservePort();
  return accepting(scope.spawn([program], { PORT: port }), port);
}

/** h2load does not read trailers, so a real client checks that a call ends with OK. */
async function checkCall(url, key) {
  const client = new Client(new URL(url).host, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  const asIs = (bytes) => bytes;
  const reply = await promisify(client.makeUnaryRequest)
    .call(client, METHOD, asIs, asIs, Buffer.alloc(0), metadataOf({ 'shardset-key': key }))
    .finally(() => client.close());
  if (!reply.equals(SERVING)) throw new Error(`${url} answered ${reply.toString('hex')}`);
}

/** Calls a second, with 64 in flight on one connection, as on a gRPC channel. Any failed call is an error. */
async function h2load(scope, url, key, calls) {
  const body = join(scope.dir, 'empty-message');
  writeFileSync(body, Buffer.alloc(MESSAGE_PREFIX_BYTES));
  const headers = ['content-type: application/grpc', 'te: trailers', `shardset-key: ${key}`];
  const options = ['-c1', '-m64', `-n${calls}`, '-d', body, ...headers.flatMap((header) => ['-H', header])];
  const { stdout, stderr } = await run(['h2load', ...options, url + METHOD]);
  const [rate, succeeded, dataBytes] = [/([\d.]+) req\/s/, /(\d+) succeeded/, /\((\d+)\) data/].map(
    (pattern) => Number(pattern.exec(stdout)?.[1]),
  );
  // A gRPC error is a 200 too, but one without a message.
  if (succeeded !== calls || dataBytes !== calls * (MESSAGE_PREFIX_BYTES + SERVING.length))
    throw new Error(`h2load failed on ${url}:\n${stdout}${stderr}`);
  return rate;
}

/** A round is a number of calls and not a time, so that every answer can be counted. The last rate sets that number. */
function contender(scope, url, key) {
  let rate = 2000;
  return async () => {
    rate = await h2load(scope, url, key, Math.ceil(rate * ROUND_SECONDS));
    await checkCall(url, key);
    return rate;
  };
}

export async function measure(scope) {
  const app = await startApp(scope);
  const twoHops = await startNginx(scope, await startNginx(scope, app, { isGrpc: true }), { isGrpc: true });
  const { set, a, b } = await startTwoPods(scope, app);
  const key = await set.keyOn(b);

  const rates = await interleaved(
    { peer: contender(scope, a.url, key), twoHops: contender(scope, twoHops.url, key) },
    5,
    SERVER_WARM_UPS,
  );
  return [
    ratioRow("unary gRPC, a peer's key", rates.peer, ['2 nginx', rates.twoHops], '/s', { atLeast: 0.5 }),
  ];
}
