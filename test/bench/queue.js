// The queue example on 3 pods, beside pg-boss on the same PostgreSQL.
import { Agent } from 'node:http';
import { setTimeout as pause } from 'node:timers/promises';
import { SQS } from '@aws-sdk/client-sqs';
import { PgBoss } from 'pg-boss';
import { Connection } from '../../dist/examples/queue/tasks/connection.js';
import { interleaved, limitRow, quantile, ratioRow, times } from './measure.js';
import { startExample } from '../support/dev.js';

const PAYLOAD = { text: 'x'.repeat(100) };
const WAITING_CONSUMERS = 1000;
const PICKUPS = 1000;
const PICKUPS_PER_SECOND = 200;
let queues = 0;

/** Messages a second, from the first send to the last delete, with producers and consumers at work together. */
async function throughput({ send, consume }, { total, batch, callers }) {
  let [sent, done] = [0, 0];
  const startedAtMs = performance.now();
  const producing = times(callers, async (caller) => {
    while (sent + batch <= total) {
      sent += batch;
      await send(caller, batch);
    }
  });
  const { promise: ended, resolve } = Promise.withResolvers();
  const consuming = times(callers, async (caller) => {
    while (done < total) {
      const count = await consume(caller, batch);
      done += count;
      if (done >= total) resolve(performance.now());
    }
  });
  await Promise.all([producing, consuming]);
  if (done !== total) throw new Error(`${done} messages were consumed, of ${total}`);
  return (total / ((await ended) - startedAtMs)) * 1000;
}

async function ours(callFor, load, Partitions) {
  const { QueueUrl } = await callFor(0)('CreateQueue', {
    QueueName: `bench-${++queues}`,
    Attributes: { Partitions },
  });
  const checked = ({ Failed }) => {
    if (Failed.length > 0) throw new Error(Failed[0].Message);
  };
  const send = (caller, batch) => {
    const Entries = Array.from({ length: batch }, (_, index) => ({
      Id: `${index}`,
      MessageBody: JSON.stringify(PAYLOAD),
    }));
    return callFor(caller)('SendMessageBatch', { QueueUrl, Entries }).then(checked);
  };
  const consume = async (caller, MaxNumberOfMessages) => {
    const { Messages = [] } = await callFor(caller)('ReceiveMessage', {
      QueueUrl,
      MaxNumberOfMessages,
      WaitTimeSeconds: 1,
    });
    const Entries = Messages.map(({ ReceiptHandle }, index) => ({ Id: `${index}`, ReceiptHandle }));
    if (Entries.length > 0) await callFor(caller)('DeleteMessageBatch', { QueueUrl, Entries }).then(checked);
    return Entries.length;
  };
  return throughput({ send, consume }, load);
}

/** By its own fetch and complete, which spares it the polling interval of its workers. */
async function theirs(boss, load) {
  const name = `bench-${++queues}`;
  await boss.createQueue(name, { partition: true });
  const send = (_caller, batch) => boss.insert(name, Array(batch).fill({ data: PAYLOAD }));
  const consume = async (_caller, batchSize) => {
    const jobs = await boss.fetch(name, { batchSize });
    await (jobs.length > 0
      ? boss.complete(
          name,
          jobs.map(({ id }) => id),
        )
      : pause(10));
    return jobs.length;
  };
  return throughput({ send, consume }, load);
}

/** From just before each send to its arrival at one of the waiting consumers. */
async function pickupP99(callFor) {
  const { QueueUrl } = await callFor(0)('CreateQueue', {
    QueueName: `bench-${++queues}`,
    Attributes: { Partitions: '8' },
  });
  const stop = new AbortController();
  const delays = [];
  const consuming = times(WAITING_CONSUMERS, async (caller) => {
    while (!stop.signal.aborted) {
      const { Messages = [] } = await callFor(caller)(
        'ReceiveMessage',
        { QueueUrl, WaitTimeSeconds: 20 },
        stop.signal,
      );
      for (const { Body, ReceiptHandle } of Messages) {
        delays.push(performance.now() - Number(Body));
        await callFor(caller)('DeleteMessage', { QueueUrl, ReceiptHandle });
      }
    }
  }).catch((error) => {
    if (!stop.signal.aborted) throw error;
  });
  await pause(2000);
  await times(PICKUPS, async (index) => {
    await pause((index * 1000) / PICKUPS_PER_SECOND);
    await callFor(index)('SendMessage', { QueueUrl, MessageBody: `${performance.now()}` });
  });
  for (let waits = 0; delays.length < PICKUPS; waits++)
    await (waits < 300 ? pause(100) : Promise.reject(new Error('a message was not picked up')));
  stop.abort();
  await consuming;
  return quantile(delays, 0.99);
}

export async function measure(scope) {
  const { pods, databaseUrl } = (await startExample(scope, 'queue', [])).cluster;
  const connections = pods.map(({ appUrl }) => new Connection({ endpoint: appUrl }));
  const plain = (caller) => (action, input, signal) =>
    connections[caller % pods.length].call(`AmazonSQS.${action}`, input, signal);
  const credentials = { accessKeyId: 'bench', secretAccessKey: 'bench' };
  const clients = pods.map(
    ({ appUrl: endpoint }) =>
      new SQS({
        endpoint,
        credentials,
        region: 'us-east-1',
        requestHandler: { httpAgent: new Agent({ keepAlive: true }) },
      }),
  );
  const sdk = (caller) => (action, input) =>
    clients[caller % pods.length][action[0].toLowerCase() + action.slice(1)](input);
  const boss = await new PgBoss({
    connectionString: databaseUrl ?? process.env.DATABASE_URL,
    max: 32,
  }).start();
  scope.defer(() => boss.stop());

  const rows = [];
  for (const [what, load] of Object.entries({
    'batches of 10': { total: 10_000, batch: 10, callers: 18 },
    'one at a time': { total: 2000, batch: 1, callers: 33 },
  })) {
    const rates = await interleaved(
      {
        plain: () => ours(plain, load, '8'),
        sdk: () => ours(sdk, load, '8'),
        boss: () => theirs(boss, load),
      },
      3,
    );
    rows.push(
      ratioRow(`queue, ${what}, its own client`, rates.plain, ['pg-boss', rates.boss], '/s', { atLeast: 1 }),
      ratioRow(`queue, ${what}, the AWS SDK`, rates.sdk, ['pg-boss', rates.boss], '/s', { atLeast: 1 }),
    );
  }
  const { pickup } = await interleaved({ pickup: () => pickupP99(plain) }, 3);
  return [...rows, limitRow('queue pickup p99, 1,000 waiting consumers', pickup, ' ms', 100)];
}
