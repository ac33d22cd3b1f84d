import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { SQS } from '@aws-sdk/client-sqs';
import { expect, onTestFinished, test } from 'vitest';
import { pollUntil } from '../../runtime/waiting.js';
import { ROOT } from '../support/processes.js';
import { violationsIn } from '../support/queue-history.js';
import { report } from '../support/report.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ExampleService } from './example-service.js';

const BATCHES = 10_000;
const PRODUCERS = 10;
const VISIBILITY_SECONDS = 6;
const context = useControlPlane(startControlPlane);

/** Producers and consumers on the AWS SDK. Each call goes to any pod, and to another if that one fails. */
class Traffic {
  /** By body. */
  sends = new Map();
  deliveries = [];
  /** Producers wait at this batch, so that every fault meets traffic. */
  allowedBatches = 0;
  batches = 0;
  isOver = false;
  clients = new Map();

  constructor(service) {
    this.service = service;
  }

  async call(action, input) {
    for (;;) {
      const pods = this.service.pods.filter(({ app }) => app?.alive);
      const port = pods[Math.floor(Math.random() * pods.length)]?.appPort;
      const askedAt = Date.now();
      try {
        if (port) return { ...(await this.clientFor(port)[action](input)), askedAt };
      } catch (error) {
        if (error.$metadata?.httpStatusCode < 500) throw error;
      }
      if (this.isOver) return {};
      await pause(20);
    }
  }

  clientFor(port) {
    const options = {
      region: 'us-east-1',
      maxAttempts: 1,
      credentials: { accessKeyId: 'a', secretAccessKey: 'b' },
      useQueueUrlAsEndpoint: false,
    };
    if (!this.clients.has(port))
      this.clients.set(port, new SQS({ endpoint: `http://127.0.0.1:${port}`, ...options }));
    return this.clients.get(port);
  }

  /** Three producers in ten write to FIFO groups of their own, and one sends with delays. */
  async produce(producer) {
    const isFifo = producer < 3;
    while (this.batches < BATCHES && !this.isOver) {
      if (this.batches >= this.allowedBatches) {
        await pause(20);
        continue;
      }
      const batch = this.batches++;
      const group = isFifo ? `${producer}-${batch % 16}` : undefined;
      const Entries = Array.from({ length: 10 }, (_, index) => {
        const [body, DelaySeconds] = [`${10 * batch + index}`, producer === 3 ? 1 + index : undefined];
        this.sends.set(body, { group, dueAt: Date.now() + (DelaySeconds ?? 0) * 1000 });
        return { Id: `${index}`, MessageBody: body, MessageGroupId: group, DelaySeconds };
      });
      const { Failed = [] } = await this.call('sendMessageBatch', {
        QueueUrl: isFifo ? 'ordered.fifo' : 'plain',
        Entries,
      });
      expect(Failed).toEqual([]);
    }
  }

  /** Now and then it walks away from what it got, as a consumer that dies would. */
  async consume(QueueUrl) {
    while (!this.isOver) {
      const { Messages = [], askedAt } = await this.call('receiveMessage', {
        QueueUrl,
        MaxNumberOfMessages: 10,
        WaitTimeSeconds: 1,
      });
      const [gotAt, abandons] = [Date.now(), Math.random() < 0.005];
      for (const { MessageId: id, Body: body } of Messages)
        this.deliveries.push({ id, body, askedAt, gotAt, abandons });
      if (abandons || Messages.length === 0) continue;
      await this.call('deleteMessageBatch', {
        QueueUrl,
        Entries: Messages.map(({ ReceiptHandle }, index) => ({ Id: `${index}`, ReceiptHandle })),
      });
    }
  }

  async depth() {
    const depths = ['plain', 'ordered.fifo'].map(async (QueueUrl) => {
      const { Attributes } = await this.call('getQueueAttributes', { QueueUrl, AttributeNames: ['All'] });
      return ['', 'NotVisible', 'Delayed'].map((kind) =>
        Number(Attributes[`ApproximateNumberOfMessages${kind}`]),
      );
    });
    return (await Promise.all(depths)).flat().reduce((sum, count) => sum + count);
  }
}

function faultsOn(service) {
  const others = (victim) => service.pods.filter((pod) => pod !== victim);
  const restart = (pod) => pod.startSidecar().then(() => pod.startApp());
  const kill = (pod) => Promise.all([pod.sidecar.end(), pod.app.end()]);
  const freeze = async (victim, processes) => {
    for (const each of processes) each.signal('SIGSTOP');
    await service.takenOverBy(others(victim));
    for (const each of processes) each.signal('SIGCONT');
  };
  return {
    async 'a rollout'() {
      for (const old of service.pods) {
        await service.addPod('2');
        await old.terminate();
      }
    },
    async 'a killed pod'(victim) {
      await kill(victim);
      await service.takenOverBy(others(victim));
      await restart(victim);
    },
    'a frozen pod': (victim) => freeze(victim, [victim.sidecar, victim.app]),
    'a killed app': (victim) => victim.app.end().then(() => victim.startApp()),
    'a frozen app': (victim) => freeze(victim, [victim.app]),
    async 'every pod killed at once'() {
      await Promise.all(service.pods.map(kill));
      await Promise.all(service.pods.map(restart));
    },
  };
}

test(
  '100,000 messages pass through a rollout, kills, freezes and a restart of every pod',
  { timeout: 900_000, tags: 'long' },
  async () => {
    const spec = { shards: 32, failover: { leaseSeconds: 5 }, handoff: { timeoutSeconds: 5 } };
    const service = await ExampleService.start(context, {
      example: 'queue',
      pods: 3,
      spec,
      podOptions: { flags: ['--app-health-path=/healthz'] },
    });
    const traffic = new Traffic(service);
    onTestFinished(() => void (traffic.isOver = true));
    const common = { Partitions: '8', VisibilityTimeout: `${VISIBILITY_SECONDS}` };
    const fifo = { FifoQueue: 'true', ContentBasedDeduplication: 'true', DeduplicationScope: 'messageGroup' };
    await traffic.call('createQueue', { QueueName: 'plain', Attributes: common });
    await traffic.call('createQueue', { QueueName: 'ordered.fifo', Attributes: { ...common, ...fifo } });
    const producing = Promise.all(
      Array.from({ length: PRODUCERS }, (_, producer) => traffic.produce(producer)),
    );
    const consuming = Promise.all(
      Array.from({ length: 12 }, (_, consumer) => traffic.consume(consumer < 4 ? 'ordered.fifo' : 'plain')),
    );
    const reaches = async (what, condition) =>
      expect(await Promise.race([pollUntil(condition, 240_000), consuming]), what).toBe(true);

    const faults = Object.entries(faultsOn(service));
    const share = BATCHES / (faults.length + 1);
    for (const [index, [name, strike]] of faults.entries()) {
      traffic.allowedBatches = (index + 1) * share;
      await reaches(`traffic before ${name}`, () => traffic.batches > (index + 0.2) * share);
      await strike(service.pods[index % 3]);
      await service.set.converged();
    }
    traffic.allowedBatches = BATCHES;
    await producing;
    await reaches('empty queues', async () => (await traffic.depth()) === 0);
    traffic.isOver = true;
    await consuming;

    const { sends, deliveries } = traffic;
    const copies = new Set(deliveries.map(({ id }) => id)).size - sends.size;
    const count = (field) => [...sends.values()].filter(field).length;
    report('queue', {
      sent: sends.size,
      fifo: count(({ group }) => group),
      deliveries: deliveries.length,
      sentTwiceByRetries: copies,
    });
    expect(sends.size).toBe(100_000);
    expect(violationsIn(sends, deliveries, VISIBILITY_SECONDS * 1000).slice(0, 10)).toEqual([]);
  },
);

test("the API server accepts the example's manifests", async () => {
  const files = ['shardset', 'deployment'].flatMap((name) => [
    '-f',
    join(ROOT, `examples/queue/${name}.yaml`),
  ]);
  expect(
    (await context.plane.kubectl(['apply', '--dry-run=server', ...files])).match(/\/queue created/g),
  ).toHaveLength(4);
});
