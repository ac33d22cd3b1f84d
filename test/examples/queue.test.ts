import { SQS } from '@aws-sdk/client-sqs';
import { Consumer } from 'sqs-consumer';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { startExample } from '../support/dev.js';
import { call, metric } from '../support/http.js';
import { Scope } from '../support/processes.js';

const credentials = { accessKeyId: 'test', secretAccessKey: 'secret' };
const scope = new Scope();
let urls, clients;
let [turn, queues] = [0, 0];

/** Each call goes to the next pod. */
const sqs = new Proxy({}, { get: (_, method) => (input) => clients[turn++ % clients.length][method](input) });
const clientFor = (endpoint, options) =>
  new SQS({
    endpoint,
    credentials,
    region: 'eu-west-1',
    maxAttempts: 1,
    useQueueUrlAsEndpoint: false,
    ...options,
  });
const failureOf = (promise) =>
  promise.then(
    () => 'none',
    ({ name }) => name,
  );
const arnOf = (url) => `arn:aws:sqs:us-east-1:000000000000:${url.split('/').at(-1)}`;
const text = (StringValue, DataType = 'String') => ({ DataType, StringValue });
const FIFO = { FifoQueue: 'true', ContentBasedDeduplication: 'true' };

async function newQueue(Attributes = {}) {
  const QueueName = `q${++queues}${Attributes.FifoQueue ? '.fifo' : ''}`;
  const { QueueUrl } = await sqs.createQueue({ QueueName, Attributes });
  const queue = {
    QueueName,
    QueueUrl,
    send: (MessageBody, more) => sqs.sendMessage({ QueueUrl, MessageBody, ...more }),
    receive: async (more) =>
      (
        await sqs.receiveMessage({
          QueueUrl,
          MaxNumberOfMessages: 10,
          MessageSystemAttributeNames: ['All'],
          ...more,
        })
      ).Messages ?? [],
    bodies: async (more) => (await queue.receive(more)).map(({ Body }) => Body),
    delete: ({ ReceiptHandle }) => sqs.deleteMessage({ QueueUrl, ReceiptHandle }),
    hide: ({ ReceiptHandle }, VisibilityTimeout) =>
      sqs.changeMessageVisibility({ QueueUrl, ReceiptHandle, VisibilityTimeout }),
    attributes: async () => (await sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['All'] })).Attributes,
    async depth() {
      const all = await queue.attributes();
      return ['', 'NotVisible', 'Delayed'].map((kind) => Number(all[`ApproximateNumberOfMessages${kind}`]));
    },
  };
  return queue;
}

const deadLettersTo = ({ QueueUrl }, maxReceiveCount) => ({
  RedrivePolicy: JSON.stringify({ deadLetterTargetArn: arnOf(QueueUrl), maxReceiveCount }),
});
const WAIT = { WaitTimeSeconds: 20 };

beforeAll(async () => {
  const { cluster } = await startExample(scope, 'queue', ['--pods=2', '--shards=16'], {
    ACCESS_KEYS: 'other:x,test:secret',
  });
  urls = cluster.pods.map(({ appUrl }) => appUrl);
  clients = urls.map((url) => clientFor(url));
});
afterAll(() => scope.close());

describe('queues', () => {
  test('are created once, found, listed in pages, tagged and deleted', async () => {
    const create = (QueueName, Attributes) => sqs.createQueue({ QueueName, Attributes, tags: { team: 'a' } });
    const { QueueUrl } = await create('life-1', { DelaySeconds: '5' });
    await Promise.all([
      create('life-1'),
      create('life-1', { DelaySeconds: '5' }),
      create('life-2'),
      create('life-3'),
    ]);
    expect(await failureOf(create('life-1', { DelaySeconds: '6' }))).toBe('QueueNameExists');
    expect((await sqs.getQueueUrl({ QueueName: 'life-1' })).QueueUrl).toMatch(
      /^http:\/\/127.0.0.1:\d+\/000000000000\/life-1$/,
    );
    const first = await sqs.listQueues({ QueueNamePrefix: 'life-', MaxResults: 2 });
    const rest = await sqs.listQueues({
      QueueNamePrefix: 'life-',
      MaxResults: 2,
      NextToken: first.NextToken,
    });
    expect(
      [...first.QueueUrls, ...rest.QueueUrls, `${rest.NextToken}`].map((url) => url.split('/').at(-1)),
    ).toEqual(['life-1', 'life-2', 'life-3', 'undefined']);
    await sqs.tagQueue({ QueueUrl, Tags: { cost: 'b' } });
    await sqs.untagQueue({ QueueUrl, TagKeys: ['team'] });
    expect((await sqs.listQueueTags({ QueueUrl })).Tags).toEqual({ cost: 'b' });

    for (const client of clients) await client.sendMessage({ QueueUrl, MessageBody: 'x' });
    const waiting = failureOf(clients[1].receiveMessage({ QueueUrl, ...WAIT }));
    await clients[0].deleteQueue({ QueueUrl });
    for (const client of clients)
      await expect(client.sendMessage({ QueueUrl, MessageBody: 'x' })).rejects.toMatchObject({
        name: 'QueueDoesNotExist',
        Code: 'AWS.SimpleQueueService.NonExistentQueue',
        $metadata: { httpStatusCode: 400 },
      });
    expect(await waiting).toBe('QueueDoesNotExist');
    expect(await failureOf(create('life-1'))).toBe('QueueDeletedRecently');
  });

  test("have SQS's defaults, and a change holds on every pod at once", async () => {
    const queue = await newQueue({ Partitions: '4' });
    expect(await queue.attributes()).toMatchObject({
      DelaySeconds: '0',
      MaximumMessageSize: '1048576',
      MessageRetentionPeriod: '345600',
      ReceiveMessageWaitTimeSeconds: '0',
      VisibilityTimeout: '30',
      QueueArn: arnOf(queue.QueueUrl),
    });
    await Promise.all([queue.send('a'), queue.send('b')]);
    await sqs.setQueueAttributes({
      ...queue,
      Attributes: { DelaySeconds: '900', MaximumMessageSize: '1024' },
    });
    await Promise.all([queue.send('c'), queue.send('d'), queue.send('e', { DelaySeconds: 0 })]);
    await queue.receive({ MaxNumberOfMessages: 1 });
    expect(await queue.depth()).toEqual([2, 1, 2]);
    expect(await failureOf(queue.send('x'.repeat(1025)))).toBe('InvalidParameterValue');
    await expect
      .poll(async () => Number((await queue.attributes()).ApproximateAgeOfOldestMessage))
      .toBeGreaterThan(0);

    await sqs.purgeQueue(queue);
    await queue.send('after', { DelaySeconds: 0 });
    expect(await queue.depth()).toEqual([1, 0, 0]);
    expect(await queue.bodies()).toEqual(['after']);
    expect(await failureOf(sqs.purgeQueue(queue))).toBe('PurgeQueueInProgress');
  });

  test('refuse what the API reference refuses, by its names', async () => {
    const [queue, fifo] = [await newQueue(), await newQueue({ FifoQueue: 'true' })];
    const create = (QueueName, Attributes) => sqs.createQueue({ QueueName, Attributes });
    const batch = (...ids) =>
      sqs.sendMessageBatch({
        ...queue,
        Entries: ids.map((Id) => ({ Id, MessageBody: 'x'.repeat(ids.length === 3 ? 400_000 : 1) })),
      });
    const attributed = (MessageAttributes) => queue.send('x', { MessageAttributes });
    const cases = {
      InvalidParameterValue: [
        () => create('a b'),
        () => create(''),
        () => create('x'.repeat(81)),
        () => create('plain.fifo'),
        () => create('fifo', { FifoQueue: 'true' }),
        () => create('x', deadLettersTo({ QueueUrl: 'absent' }, 1)),
        () => create('x', deadLettersTo(fifo, 1)),
        () => create('x', { RedrivePolicy: '{' }),
        () => sqs.cancelMessageMoveTask({ TaskHandle: 'x' }),
        () => queue.send('x', { DelaySeconds: 901 }),
        () => queue.send('x', { MessageDeduplicationId: 'd' }),
        () => queue.send('x'.repeat(1_048_577)),
        () => queue.send('x'.repeat(8_000_000)),
        () => fifo.send('x', { MessageGroupId: 'g' }),
        () => fifo.send('x', { MessageGroupId: 'g', MessageDeduplicationId: 'd', DelaySeconds: 1 }),
        () => attributed({ 'AWS.x': text('v') }),
        () => attributed({ 'a..b': text('v') }),
        () => attributed({ a: text('') }),
        () => attributed({ a: text('one', 'Number') }),
        () => attributed({ a: text('v', 'Blob') }),
        () => attributed(Object.fromEntries([...'abcdefghijk'].map((name) => [name, text('v')]))),
        () => queue.receive({ MaxNumberOfMessages: 11 }),
        () => queue.receive({ WaitTimeSeconds: 21 }),
        () => queue.receive({ VisibilityTimeout: 43_201 }),
      ],
      MissingParameter: [() => queue.send(''), () => fifo.send('x', { MessageDeduplicationId: 'd' })],
      InvalidMessageContents: [
        () => queue.send('a\0b'),
        () => queue.send('\ud800'),
        () => queue.send('\uffff'),
      ],
      InvalidAttributeName: [
        () => create('x', { Colour: 'red' }),
        () => create('x', { ContentBasedDeduplication: 'true' }),
        () => sqs.getQueueAttributes({ ...queue, AttributeNames: ['Colour'] }),
      ],
      InvalidAttributeValue: [
        () => create('x', { VisibilityTimeout: '-1' }),
        () => create('x', { MessageRetentionPeriod: '59' }),
        () => create('x.fifo', { ...FIFO, Partitions: '2' }),
        () => sqs.setQueueAttributes({ ...queue, Attributes: { Partitions: '2' } }),
      ],
      UnsupportedOperation: [
        () => create('x', { KmsMasterKeyId: 'key' }),
        () => sqs.removePermission({ ...queue, Label: 'x' }),
      ],
      QueueDoesNotExist: [
        () => sqs.getQueueUrl({ QueueName: 'x' }),
        () => sqs.purgeQueue({ QueueUrl: `${queue.QueueUrl}x` }),
      ],
      InvalidAddress: [() => sqs.purgeQueue({ QueueUrl: 'http://127.0.0.1/a b' })],
      ReceiptHandleIsInvalid: [() => queue.delete({ ReceiptHandle: 'nonsense' })],
      EmptyBatchRequest: [() => batch()],
      TooManyEntriesInBatchRequest: [() => batch(...'abcdefghijk')],
      BatchEntryIdsNotDistinct: [() => batch('a', 'a')],
      InvalidBatchEntryId: [() => batch('a b')],
      BatchRequestTooLong: [() => batch('a', 'b', 'c')],
      ResourceNotFoundException: [
        () => sqs.startMessageMoveTask({ SourceArn: arnOf('absent') }),
        () => sqs.cancelMessageMoveTask({ TaskHandle: `${queue.QueueName}:${crypto.randomUUID()}` }),
      ],
    };
    for (const [name, attempts] of Object.entries(cases))
      for (const attempt of attempts) expect(await failureOf(attempt()), `${attempt}`).toBe(name);
    expect(await queue.depth()).toEqual([0, 0, 0]);
    expect(await fifo.depth()).toEqual([0, 0, 0]);
  });

  test('serve only signed requests, in either protocol', async () => {
    const attempts = [
      { credentials: { ...credentials, secretAccessKey: 'wrong' } },
      { credentials: { accessKeyId: 'nobody', secretAccessKey: 'x' } },
      { systemClockOffset: 3_600_000 },
    ];
    for (const options of attempts)
      expect(await failureOf(clientFor(urls[0], options).listQueues({}))).toBe('InvalidSecurity');
    expect((await call(urls[0], {}, { headers: { 'x-amz-target': 'AmazonSQS.ListQueues' } })).status).toBe(
      403,
    );
    expect(await call(urls[0], 'Action=ListQueues')).toMatchObject({
      status: 403,
      body: expect.stringContaining('<Code>InvalidSecurity</Code>'),
    });
  });
});

describe('messages', () => {
  test('arrive whole, with the checksums that SQS gives', async () => {
    const queue = await newQueue();
    const Body = `\t"é"\r\n😀 ${'\\'.repeat(1_000_000)}`;
    const MessageAttributes = {
      attribName1: text('attribValue 1'),
      customNumberTypeAttrib: text('4563442423554324324264524243.32543234', 'Number.float'),
      binaryAttribute: { DataType: 'Binary', BinaryValue: new TextEncoder().encode('Hello binary world!') },
    };
    const sent = await queue.send(Body, {
      MessageAttributes,
      MessageSystemAttributes: { AWSTraceHeader: text('Root=1') },
    });
    const receive = async (...MessageAttributeNames) =>
      (await queue.receive({ VisibilityTimeout: 0, MessageAttributeNames }))[0];
    const whole = await receive('All');
    expect(whole).toMatchObject({
      Body,
      MessageAttributes,
      MessageId: sent.MessageId,
      MD5OfMessageAttributes: sent.MD5OfMessageAttributes,
    });
    expect(whole.Attributes).toMatchObject({
      ApproximateReceiveCount: '1',
      AWSTraceHeader: 'Root=1',
      SentTimestamp: expect.stringMatching(/^\d{13}$/),
    });
    // These digests are the test vectors of the package aws-md5-of-message-attributes.
    const parts = [
      await receive('attribName1'),
      await receive('custom.*'),
      await receive('binaryAttribute'),
      await receive(),
    ];
    expect(parts.map(({ MD5OfMessageAttributes }) => MD5OfMessageAttributes)).toEqual([
      '19e27d4e946b072f3f58da80d94fd778',
      '9fe1b90bbd9965bdf77bac517c7d2495',
      '31a92b15d92f8db860eda32aceb656c3',
      undefined,
    ]);
  });

  test('in a batch succeed and fail one by one, across partitions', async () => {
    const queue = await newQueue({ Partitions: '8' });
    for (const MessageBody of 'abcdefgh') await queue.send(MessageBody);
    const sent = await sqs.sendMessageBatch({
      ...queue,
      Entries: [
        { Id: 'good', MessageBody: 'i' },
        { Id: 'bad', MessageBody: '\0' },
      ],
    });
    expect(sent).toMatchObject({
      Successful: [{ Id: 'good' }],
      Failed: [{ Id: 'bad', Code: 'InvalidMessageContents', SenderFault: true }],
    });
    const received = await queue.receive();
    expect(received.map(({ Body }) => Body).sort()).toEqual([...'abcdefghi']);
    const Entries = [...received, { Body: 'bad', ReceiptHandle: 'x' }].map(({ Body: Id, ReceiptHandle }) => ({
      Id,
      ReceiptHandle,
      VisibilityTimeout: 600,
    }));
    for (const action of ['changeMessageVisibilityBatch', 'deleteMessageBatch']) {
      const { Successful, Failed } = await sqs[action]({ ...queue, Entries });
      expect(Successful.length).toBe(9);
      expect(Failed).toMatchObject([{ Id: 'bad', Code: 'ReceiptHandleIsInvalid' }]);
    }
    expect(await queue.depth()).toEqual([0, 0, 0]);
  });

  test('come back after their timeout, and the old receipt handle then changes nothing', async () => {
    const [queue, other] = [await newQueue(), await newQueue()];
    await queue.send('m');
    const askedAt = Date.now();
    const [old] = await queue.receive({ VisibilityTimeout: 2, ...WAIT });
    const [current] = await queue.receive({ VisibilityTimeout: 600, ...WAIT });
    expect(Date.now() - askedAt >= 2000).toBe(true);
    expect(current.Attributes.ApproximateReceiveCount).toBe('2');
    await queue.delete(old);
    expect(await failureOf(queue.hide(old, 0))).toBe('MessageNotInflight');
    expect(await failureOf(other.delete(current))).toBe('ReceiptHandleIsInvalid');
    expect(await queue.depth()).toEqual([0, 1, 0]);
    expect(await failureOf(queue.hide(current, 43_200))).toBe('InvalidParameterValue');
    await queue.hide(current, 0);
    await queue.delete((await queue.receive())[0]);
    expect(await queue.depth()).toEqual([0, 0, 0]);
  });

  test('each wake one long poll, a delayed one when it is due, and none goes to a consumer that has left', async () => {
    const queue = await newQueue({ Partitions: '4', ReceiveMessageWaitTimeSeconds: '20' });
    const leaving = new AbortController();
    const left = failureOf(clients[0].receiveMessage(queue, { abortSignal: leaving.signal }));
    expect(await queue.receive({ WaitTimeSeconds: 1 })).toEqual([]);
    leaving.abort();
    await left;
    const polls = Array.from({ length: 6 }, () => queue.receive({ MaxNumberOfMessages: 1 }));
    await Promise.all(
      [...'abcde'].map((body) => queue.send(body)).concat(queue.send('late', { DelaySeconds: 1 })),
    );
    const received = (await Promise.all(polls)).flat();
    expect(received.map(({ Body, Attributes }) => Body + Attributes.ApproximateReceiveCount).sort()).toEqual([
      'a1',
      'b1',
      'c1',
      'd1',
      'e1',
      'late1',
    ]);
    const { Attributes } = received.find(({ Body }) => Body === 'late');
    expect(Attributes.ApproximateFirstReceiveTimestamp - Attributes.SentTimestamp).toBeGreaterThanOrEqual(
      1000,
    );
  });

  test('of a FIFO group come in order, to one consumer at a time, and once for each deduplication id', async () => {
    const queue = await newQueue(FIFO);
    const sent = [];
    for (const body of ['a1', 'a2', 'b1', 'a3', 'a1'])
      sent.push(await queue.send(body, { MessageGroupId: body[0] }));
    expect(sent[4]).toMatchObject({ MessageId: sent[0].MessageId, SequenceNumber: sent[0].SequenceNumber });
    expect(BigInt(sent[1].SequenceNumber)).toBeGreaterThan(BigInt(sent[0].SequenceNumber));
    const [a1, a2] = await queue.receive({ MaxNumberOfMessages: 2 });
    await queue.hide(a1, 0);
    expect(a1.Body).toBe('a1');
    expect(a2.Body).toBe('a2');
    expect(await queue.bodies()).toEqual(['b1']);
    await queue.hide(a2, 0);
    const again = await queue.receive();
    for (const message of again) await queue.delete(message);
    await queue.send('a1', { MessageGroupId: 'c' });
    await queue.send('a1', { MessageGroupId: 'a', MessageDeduplicationId: 'new' });
    expect(again.map(({ Body }) => Body)).toEqual(['a1', 'a2', 'a3']);
    expect(await queue.bodies()).toEqual(['a1']);
  });

  test.each([
    ['standard', { Partitions: '3' }],
    ['FIFO', { ...FIFO, Partitions: '3', DeduplicationScope: 'messageGroup' }],
  ])(
    'of a %s queue go to the dead-letter queue past maxReceiveCount, and are redriven',
    async (_, attributes) => {
      const dead = await newQueue(attributes);
      const queue = await newQueue({ ...attributes, ...deadLettersTo(dead, 2) });
      for (const body of 'abc')
        await queue.send(body, { MessageGroupId: 'g', MessageAttributes: { kept: text('yes') } });
      const counts = [];
      for (let round = 0; round < 3; round++)
        counts.push((await queue.receive({ VisibilityTimeout: 0 })).length);
      expect(counts).toEqual([3, 3, 0]);
      await expect
        .poll(() => Promise.all([queue.depth(), dead.depth()]))
        .toEqual([
          [0, 0, 0],
          [3, 0, 0],
        ]);
      expect((await dead.receive({ VisibilityTimeout: 0 }))[0].Attributes.DeadLetterQueueSourceArn).toBe(
        arnOf(queue.QueueUrl),
      );
      expect((await sqs.listDeadLetterSourceQueues(dead)).queueUrls.map(arnOf)).toEqual([
        arnOf(queue.QueueUrl),
      ]);
      const total = async (series) =>
        (await Promise.all(urls.map((url) => metric(url, series)))).reduce((sum, each = 0) => sum + each, 0);
      expect(await total(`queue_dead_letters_total{queue="${queue.QueueName}"}`)).toBe(3);
      expect(await total(`queue_messages{queue="${dead.QueueName}",state="visible"}`)).toBe(3);

      const SourceArn = arnOf(dead.QueueUrl);
      await sqs.startMessageMoveTask({ SourceArn });
      await expect
        .poll(async () => (await sqs.listMessageMoveTasks({ SourceArn })).Results)
        .toMatchObject([{ Status: 'COMPLETED', ApproximateNumberOfMessagesMoved: 3 }]);
      const back = await queue.receive({ MessageAttributeNames: ['All'] });
      const shown = back.map(
        ({ Body, Attributes, MessageAttributes }) =>
          Body + Attributes.ApproximateReceiveCount + MessageAttributes.kept.StringValue,
      );
      expect(attributes.FifoQueue ? shown : shown.sort()).toEqual(['a1yes', 'b1yes', 'c1yes']);
      expect(await dead.depth()).toEqual([0, 0, 0]);
    },
  );

  test('stay where they are when a redrive is cancelled, or has nowhere to send them', async () => {
    const [dead, elsewhere] = [await newQueue(), await newQueue()];
    await newQueue(deadLettersTo(dead, 1));
    const SourceArn = arnOf(dead.QueueUrl);
    for (let batch = 0; batch < 10; batch++)
      await sqs.sendMessageBatch({
        ...dead,
        Entries: [...'0123456789'].map((Id) => ({ Id, MessageBody: Id })),
      });
    await sqs.startMessageMoveTask({ SourceArn });
    await expect
      .poll(async () => (await sqs.listMessageMoveTasks({ SourceArn })).Results[0].FailureReason)
      .toBe('CouldNotDetermineMessageSource');
    const slowly = { SourceArn, DestinationArn: arnOf(elsewhere.QueueUrl), MaxNumberOfMessagesPerSecond: 1 };
    const { TaskHandle } = await sqs.startMessageMoveTask(slowly);
    expect(await failureOf(sqs.startMessageMoveTask(slowly))).toBe('InvalidParameterValue');
    await elsewhere.receive({ VisibilityTimeout: 0, ...WAIT });
    await sqs.cancelMessageMoveTask({ TaskHandle });
    await expect.poll(async () => (await dead.depth())[0] + (await elsewhere.depth())[0]).toBe(100);
    expect(
      (await sqs.listMessageMoveTasks({ SourceArn, MaxResults: 10 })).Results.map(({ Status }) => Status),
    ).toEqual(['CANCELLED', 'FAILED']);
  });

  test('are consumed by sqs-consumer, again after it throws', async () => {
    const queue = await newQueue({ Partitions: '2' });
    const handled = [];
    const handleMessage = async (message) => {
      if (handled.push(message.Body) === 1) throw new Error('once');
      return message;
    };
    const consumer = Consumer.create({
      queueUrl: queue.QueueUrl,
      sqs: clients[0],
      handleMessage,
      terminateVisibilityTimeout: true,
    });
    onTestFinished(() => consumer.stop({ abort: true }));
    consumer.on('error', () => undefined).start();
    for (const body of 'abc') await queue.send(body);
    await expect.poll(() => queue.depth()).toEqual([0, 0, 0]);
    expect(handled.length).toBe(4);
    expect(new Set(handled)).toEqual(new Set('abc'));
  });
});
