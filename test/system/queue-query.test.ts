import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { startExample } from '../support/dev.js';
import { call } from '../support/http.js';
import { ROOT, run, Scope } from '../support/processes.js';

const scope = new Scope();
afterAll(() => scope.close());

test("Debian's boto3, which speaks the Query protocol, uses the queue with signed requests", async () => {
  const { cluster } = await startExample(scope, 'queue', ['--pods=1', '--shards=4'], {
    ACCESS_KEYS: 'test:secret',
  });
  const endpoint = cluster.pods[0].appUrl;
  const body = ' <a b="c">&amp; ]]> 1+1=2% \r\n\r\té😀 ';
  const client = join(ROOT, 'test/system/programs/sqs_query_client.py');
  const { stdout, stderr } = await run(['/usr/bin/python3', client, endpoint, body]);
  expect(stdout, stderr).not.toBe('');

  const { presigned, ...seen } = JSON.parse(stdout);
  const urlOf = (name) => `${endpoint}/000000000000/${name}`;
  const oneOfEach = { Successful: ['good'], Failed: ['bad'] };
  expect(seen).toEqual({
    protocol: 'query',
    tags: { b: '', 'c d': 'é' },
    attributes: { VisibilityTimeout: '600' },
    pages: [[urlOf('dead')], [urlOf('work')]],
    sources: [urlOf('work')],
    sendBatch: { ...oneOfEach, senderFault: true },
    message: {
      body,
      bytes: [0, 251, 255],
      text: { DataType: 'String.x', StringValue: body },
      trace: 'Root=1',
      checksumsAgree: true,
    },
    changeBatch: oneOfEach,
    deleteBatch: oneOfEach,
    left: [],
    deleted: { class: 'QueueDoesNotExist', code: 'AWS.SimpleQueueService.NonExistentQueue' },
    wrongKey: { class: 'ClientError', code: 'InvalidSecurity' },
  });

  const statusOf = async (url, headers) => (await call(url, undefined, { headers })).status;
  expect({
    asSigned: await statusOf(presigned),
    otherAction: await statusOf(presigned.replace('SendMessage', 'PurgeQueue')),
    addedParameter: await statusOf(`${presigned}&DelaySeconds=1`),
    addedTarget: await statusOf(presigned, { 'x-amz-target': 'AmazonSQS.ListQueues' }),
  }).toEqual({ asSigned: 200, otherAction: 403, addedParameter: 403, addedTarget: 403 });
});
