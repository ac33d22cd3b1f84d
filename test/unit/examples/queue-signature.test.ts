import { expect, test } from 'vitest';
import { parseForm } from '../../../examples/queue/form.js';
import { verify } from '../../../examples/queue/signature.js';

// Both were signed by botocore, at this time.
const SIGNED_AT = Date.parse('2024-01-02T03:04:05Z');
const FORM = 'Action=SendMessage&MessageBody=a+b';
const HEADER =
  'AWS4-HMAC-SHA256 Credential=test/20240102/us-east-1/sqs/aws4_request, SignedHeaders=host;x-amz-date, Signature=fbd7e7c18f6bfab0b96d67dc8b768433c12c9367053ec61bed0af056dd1b00b3';
const PRESIGNED_FOR_AN_HOUR =
  'Action=SendMessage&MessageBody=a%20b&X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=test%2F20240102%2Fus-east-1%2Fsqs%2Faws4_request&X-Amz-Date=20240102T030405Z&X-Amz-Expires=3600&X-Amz-SignedHeaders=host&X-Amz-Signature=0432e2fff6f1fb5483af8f17ac4711775845d8556e8d0bb93057d969e2d6d8a5';

function isValid(query, headers, minutesLater, method = 'GET') {
  const request = {
    method,
    path: '/000000000000/q',
    query: parseForm(query),
    headers: { host: '127.0.0.1:1', ...headers },
    body: Buffer.alloc(0),
  };
  try {
    verify(request, new Map([['test', 'secret']]), SIGNED_AT + minutesLater * 60_000);
    return true;
  } catch (error) {
    if (error.name !== 'InvalidSecurity') throw error;
    return false;
  }
}

test('a GET that is signed in its header is good for 15 minutes either way, and only as a GET', () => {
  const headers = { authorization: HEADER, 'x-amz-date': '20240102T030405Z' };
  expect([-16, -15, 15, 16].filter((minutes) => isValid(FORM, headers, minutes))).toEqual([-15, 15]);
  expect(isValid(FORM, headers, 0, 'POST')).toBe(false);
});

test('a presigned URL is good until it expires, which cannot be put off', () => {
  expect([-16, 0, 60, 61].filter((minutes) => isValid(PRESIGNED_FOR_AN_HOUR, {}, minutes))).toEqual([0, 60]);
  expect(isValid(PRESIGNED_FOR_AN_HOUR.replace('Expires=3600', 'Expires=7200'), {}, 0)).toBe(false);
});
