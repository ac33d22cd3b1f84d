// What the queue's API accepts and refuses, and the Query protocol as it is on the wire.
import { SQS } from '@aws-sdk/client-sqs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startExample } from '../support/dev.js';
import { call } from '../support/http.js';
import { Scope } from '../support/processes.js';

const scope = new Scope();
let url, sqs, otherPod;
let queues = 0;

const outcomeOf = (promise) =>
  promise.then(
    () => 'accepted',
    ({ name }) => name,
  );
const arnOf = (name) => `arn:aws:sqs:us-east-1:000000000000:${name}`;
const text = (StringValue, DataType = 'String') => ({ DataType, StringValue });

async function newQueue(Attributes = {}) {
  const name = `q${++queues}${Attributes.FifoQueue ? '.fifo' : ''}`;
  const { QueueUrl } = await sqs.createQueue({ QueueName: name, Attributes });
  return {
    name,
    QueueUrl,
    set: (Attributes) => sqs.setQueueAttributes({ QueueUrl, Attributes }),
    attributes: async () => (await sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['All'] })).Attributes,
    async receive() {
      const all = { MessageSystemAttributeNames: ['All'], MessageAttributeNames: ['All'] };
      return (await sqs.receiveMessage({ QueueUrl, MaxNumberOfMessages: 10, ...all })).Messages ?? [];
    },
  };
}

/** `cases` has, for each outcome, the inputs that must have it. */
async function expectOutcomes(attempt, cases) {
  for (const [outcome, inputs] of Object.entries(cases))
    for (const input of inputs)
      expect(await outcomeOf(attempt(input)), JSON.stringify(input).slice(0, 200)).toBe(outcome);
}

beforeAll(async () => {
  const { cluster } = await startExample(scope, 'queue', ['--pods=2', '--shards=8']);
  url = cluster.pods[0].appUrl;
  const credentials = { accessKeyId: 'any', secretAccessKey: 'any' };
  [sqs, otherPod] = cluster.pods.map(
    ({ appUrl: endpoint }) =>
      new SQS({ endpoint, credentials, region: 'us-east-1', maxAttempts: 1, useQueueUrlAsEndpoint: false }),
  );
});
afterAll(() => scope.close());

describe('a FIFO batch', () => {
  const entry = (Id, more) => ({
    Id,
    MessageBody: Id,
    MessageGroupId: 'g',
    MessageDeduplicationId: Id,
    ...more,
  });
  const send = (client, { QueueUrl }, middle) =>
    client.sendMessageBatch({ QueueUrl, Entries: [entry('a'), entry('b', middle), entry('c')] });

  test.each([1, 4])('is refused whole for a fault in one entry, on %i partitions', async (partitions) => {
    const queue = await newQueue({
      FifoQueue: 'true',
      MaximumMessageSize: '1024',
      DeduplicationScope: 'messageGroup',
      Partitions: `${partitions}`,
    });
    await expectOutcomes((middle) => send(sqs, queue, middle), {
      InvalidParameterValue: [
        { MessageGroupId: undefined },
        { MessageDeduplicationId: undefined },
        { MessageGroupId: 'other', MessageDeduplicationId: undefined },
        { MessageGroupId: 'a b' },
        { MessageDeduplicationId: '' },
        { MessageBody: '' },
        { MessageBody: 'é'.repeat(513) },
        { DelaySeconds: 1 },
        { MessageAttributes: { a: text('') } },
      ],
      InvalidMessageContents: [{ MessageBody: '\0' }],
      MissingParameter: [{ Id: undefined }],
    });
    expect(await queue.receive()).toEqual([]);
    await send(sqs, queue);
    expect((await queue.receive()).map(({ Body }) => Body)).toEqual(['a', 'b', 'c']);
  });

  test.each([
    [{ ContentBasedDeduplication: 'false' }, { MessageDeduplicationId: undefined }],
    [{ MaximumMessageSize: '1024' }, { MessageBody: 'x'.repeat(1025) }],
  ])('is refused whole by a pod that has not yet heard of %j', async (change, middle) => {
    const queue = await newQueue({ FifoQueue: 'true', ContentBasedDeduplication: 'true' });
    await otherPod.getQueueUrl({ QueueName: queue.name });
    await queue.set(change);
    expect(await outcomeOf(send(otherPod, queue, middle))).toBe('InvalidParameterValue');
    expect(await queue.receive()).toEqual([]);
  });

  test('is not refused for a setting that another pod has just changed', async () => {
    const queue = await newQueue({ FifoQueue: 'true' });
    const withoutId = { MessageDeduplicationId: undefined };
    expect(await outcomeOf(send(otherPod, queue, withoutId))).toBe('InvalidParameterValue');
    await queue.set({ ContentBasedDeduplication: 'true' });
    expect((await send(otherPod, queue, withoutId)).Successful).toHaveLength(3);
  });
});

describe('queue attributes', () => {
  test('that turn no absent feature on are accepted, and are returned as SQS returns them', async () => {
    const harmless = {
      KmsDataKeyReusePeriodSeconds: '300',
      KmsMasterKeyId: '',
      Policy: '',
      RedriveAllowPolicy: '{ "redrivePermission": "allowAll" }',
      SqsManagedSseEnabled: 'False',
    };
    const queue = await newQueue(harmless);
    await sqs.createQueue({ QueueName: queue.name, Attributes: harmless });
    const shown = async () => Object.entries(await queue.attributes()).filter(([name]) => name in harmless);
    expect(Object.fromEntries(await shown())).toEqual({
      RedriveAllowPolicy: '{"redrivePermission":"allowAll"}',
      SqsManagedSseEnabled: 'false',
    });
    await expectOutcomes(queue.set, {
      accepted: [
        { KmsDataKeyReusePeriodSeconds: '86400' },
        { Policy: '{"Statement":[]}' },
        { RedriveAllowPolicy: '' },
      ],
      UnsupportedOperation: [
        { SqsManagedSseEnabled: 'True' },
        { KmsMasterKeyId: 'false' },
        { Policy: '{"Statement":{"Effect":"Deny"}}' },
      ],
      InvalidAttributeValue: [
        { KmsDataKeyReusePeriodSeconds: '59' },
        { SqsManagedSseEnabled: 'no' },
        { Policy: '{' },
        { RedriveAllowPolicy: '{"redrivePermission":"some"}' },
      ],
      InvalidParameterValue: [
        { RedriveAllowPolicy: '{"redrivePermission":"byQueue"}' },
        {
          RedriveAllowPolicy: JSON.stringify({
            redrivePermission: 'allowAll',
            sourceQueueArns: [arnOf('a')],
          }),
        },
        {
          RedriveAllowPolicy: JSON.stringify({
            redrivePermission: 'byQueue',
            sourceQueueArns: [...'abcdefghijk'].map(arnOf),
          }),
        },
        { RedrivePolicy: '{"deadLetterTargetArn":"dummy","maxReceiveCount":1}' },
      ],
      InvalidAttributeName: [{ FifoQueue: 'true' }, { QueueArn: arnOf('a') }, { toString: '' }],
    });
    expect(await shown()).toEqual([['SqsManagedSseEnabled', 'false']]);
  });

  test('RedriveAllowPolicy decides which queues may name a dead-letter queue', async () => {
    const [dead, friend, stranger] = [await newQueue(), await newQueue(), await newQueue()];
    const attach = (queue) =>
      queue.set({
        RedrivePolicy: JSON.stringify({ deadLetterTargetArn: arnOf(dead.name), maxReceiveCount: 1 }),
      });
    const allow = (policy) => dead.set({ RedriveAllowPolicy: JSON.stringify(policy) });
    await allow({ redrivePermission: 'denyAll' });
    await expectOutcomes(attach, { InvalidParameterValue: [friend] });
    await allow({ redrivePermission: 'byQueue', sourceQueueArns: [arnOf(friend.name)] });
    await expectOutcomes(attach, { accepted: [friend], InvalidParameterValue: [stranger] });
  });
});

test('limits count characters, and numbers keep to their precision and range', async () => {
  const { QueueUrl } = await newQueue();
  const letters = (count) => '𠮷'.repeat(count);
  await expectOutcomes((Tags) => sqs.tagQueue({ QueueUrl, Tags }), {
    accepted: [{ [letters(128)]: letters(256) }, { empty: '' }],
    InvalidParameterValue: [{ [letters(129)]: '' }, { a: letters(257) }, { 'aws:a': '' }, { a: '\0' }],
    MissingParameter: [{}],
  });
  const numbers = (...values) => values.map((value) => ({ a: text(value, 'Number') }));
  await expectOutcomes(
    (MessageAttributes) => sqs.sendMessage({ QueueUrl, MessageBody: 'x', MessageAttributes }),
    {
      accepted: [
        { [letters(256)]: text('v'), 'attr.1øßä': text('v', `String.${letters(249)}`) },
        ...numbers('0', '-.5', '1.', '9'.repeat(38), `00${'9'.repeat(38)}00`, '1e126', '-0.1E-127', '0e999'),
      ],
      InvalidParameterValue: [
        { [letters(257)]: text('v') },
        { '§': text('v') },
        { a: text('v', `String.${letters(250)}`) },
        { a: text('\b') },
        { a: { ...text('v'), BinaryValue: Uint8Array.of(1) } },
        ...numbers('.', 'e1', '9'.repeat(39), '1.1e126', '1e127', '9e-129'),
      ],
      UnsupportedOperation: [{ a: { DataType: 'String', StringListValues: ['v'] } }],
    },
  );
});

test('common errors have the words of SQS', async () => {
  const { QueueUrl } = await newQueue();
  const Entries = [...'abba'].map((Id) => ({ Id, MessageBody: 'x' }));
  await expect(sqs.sendMessageBatch({ QueueUrl, Entries })).rejects.toThrow('Id b repeated.');
  await expect(sqs.deleteMessageBatch({ QueueUrl, Entries: [] })).rejects.toThrow(
    'one DeleteMessageBatchRequestEntry in',
  );
  await expect(sqs.receiveMessage({ QueueUrl, MaxNumberOfMessages: 11 })).rejects.toThrow(
    'Value 11 for parameter MaxNumberOfMessages is invalid. Reason: Must be between 1 and 10, if provided.',
  );
});

test('X-Amzn-Trace-Id comes back as AWSTraceHeader, unless the message has its own', async () => {
  const { QueueUrl, receive } = await newQueue();
  const post = async (action, input, trace = 'Root=header') => {
    const headers = { 'x-amz-target': `AmazonSQS.${action}`, 'x-amzn-trace-id': trace };
    return (await call(url, { QueueUrl, ...input }, { headers })).body;
  };
  const own = { MessageSystemAttributes: { AWSTraceHeader: text('Root=own') } };
  expect(await post('SendMessage', { MessageBody: 'single' })).not.toHaveProperty(
    'MD5OfMessageSystemAttributes',
  );
  expect(await post('SendMessage', { MessageBody: 'own', ...own })).toHaveProperty(
    'MD5OfMessageSystemAttributes',
  );
  await post('SendMessageBatch', { Entries: [{ Id: '1', MessageBody: 'batch' }] });
  await post('SendMessage', { MessageBody: 'tooLong' }, 'x'.repeat(1025));
  expect(
    Object.fromEntries((await receive()).map(({ Body, Attributes }) => [Body, Attributes.AWSTraceHeader])),
  ).toStrictEqual({
    single: 'Root=header',
    own: 'Root=own',
    batch: 'Root=header',
    tooLong: undefined,
  });
});

describe('the Query protocol', () => {
  test("takes a GET or a POST at the queue's URL, and escapes its XML", async () => {
    const queue = await newQueue();
    await call(`${queue.QueueUrl}/?Action=SendMessage&MessageBody=%3Ca+b%3D%22%26%22%3E%0D%0A%2B%C3%A9`);
    const set = await call(
      queue.QueueUrl,
      'Action=SetQueueAttributes&Attribute.Name=DelaySeconds&Attribute.Value=7',
    );
    expect(set.body).toBe(
      '<?xml version="1.0"?><SetQueueAttributesResponse xmlns="http://queue.amazonaws.com/doc/2012-11-05/">' +
        `<ResponseMetadata><RequestId>${set.headers['x-amzn-requestid']}</RequestId></ResponseMetadata></SetQueueAttributesResponse>`,
    );
    expect((await queue.attributes()).DelaySeconds).toBe('7');
    const { body } = await call(
      queue.QueueUrl,
      'Action=ReceiveMessage&AttributeName=ApproximateReceiveCount',
    );
    expect(body).toContain('<Body>&lt;a b=&quot;&amp;&quot;&gt;&#xD;\n+é</Body>');
    expect(body).toContain('<Attribute><Name>ApproximateReceiveCount</Name><Value>1</Value></Attribute>');
  });

  test("keeps a batch in the order of its entries' numbers", async () => {
    const queue = await newQueue({ FifoQueue: 'true', ContentBasedDeduplication: 'true' });
    const entries = [10, 2, 1].flatMap((number) =>
      [`Id=${number}`, `MessageBody=${number}`, 'MessageGroupId=g'].map(
        (field) => `SendMessageBatchRequestEntry.${number}.${field}`,
      ),
    );
    await call(queue.QueueUrl, `Action=SendMessageBatch&${entries.join('&')}`);
    expect((await queue.receive()).map(({ Body }) => Body)).toEqual(['1', '2', '10']);
  });

  test('serves message move tasks', async () => {
    const dead = await newQueue();
    await newQueue({
      RedrivePolicy: JSON.stringify({ deadLetterTargetArn: arnOf(dead.name), maxReceiveCount: 1 }),
    });
    const source = `SourceArn=${arnOf(dead.name)}`;
    const started = await call(url, `Action=StartMessageMoveTask&${source}&MaxNumberOfMessagesPerSecond=5`);
    expect(started.body).toContain('<StartMessageMoveTaskResult><TaskHandle>');
    expect((await call(url, `Action=ListMessageMoveTasks&${source}`)).body).toMatch(
      /<ListMessageMoveTasksResult><ListMessageMoveTasksResultEntry>.*<MaxNumberOfMessagesPerSecond>5</,
    );
  });

  test('refuses bad requests in XML, and stores nothing', async () => {
    const queue = await newQueue();
    const send = 'Action=SendMessage&MessageBody=';
    const attribute = (number) =>
      ['Name=a', 'Value.DataType=String', 'Value.StringValue=v']
        .map((field) => `&MessageAttribute.${number}.${field}`)
        .join('');
    const attempt = async (form, options) => {
      const { status, body } = await call(queue.QueueUrl, form, options);
      if (status !== 200)
        throw { name: /<ErrorResponse .*<Type>Sender<\/Type><Code>(.*)<\/Code>/.exec(body)?.[1] };
    };
    await expectOutcomes(attempt, {
      MissingAction: ['', 'MessageBody=x'],
      InvalidAction: ['Action=Nothing', 'Action=constructor', 'Action=SubmitTasks'],
      MissingParameter: [send, 'Action=SetQueueAttributes&Attribute.1.Name=DelaySeconds'],
      InvalidMessageContents: [`${send}%00`],
      InvalidParameterValue: [
        `${send}%FF`,
        `${send}100%`,
        Buffer.from(`${send}\xff`, 'latin1'),
        `${send}a&MessageBody=b`,
        `${send}a&DelaySeconds=`,
        `${send}a&DelaySeconds=1.5`,
        `${send}a${attribute(1)}${attribute(2)}`,
        `${send}a${attribute(1)}${attribute('x')}`,
        `${send}a${'&'.repeat(2000)}`,
      ],
      'AWS.SimpleQueueService.EmptyBatchRequest': ['Action=SendMessageBatch'],
      'AWS.SimpleQueueService.NonExistentQueue': [`${send}a&QueueUrl=absent`],
    });
    const fromWebPage = { headers: { 'sec-fetch-site': 'cross-site' } };
    expect(await outcomeOf(attempt(`${send}a`, fromWebPage))).toBe('InvalidSecurity');
    expect((await call(url, 'Action=%3C%00')).body).toContain('The action &lt;\ufffd is');
    expect(await queue.receive()).toEqual([]);
  });
});
