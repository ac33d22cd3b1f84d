// AWS Signature Version 4, for a POST with no query. The server checks it, and the task library signs with it.
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { SqsError } from './errors.js';

const ALGORITHM = 'AWS4-HMAC-SHA256';
const AUTHORIZATION =
  /^AWS4-HMAC-SHA256 Credential=([^/]+)\/(\d{8}\/[\w-]+\/sqs\/aws4_request), ?SignedHeaders=([^,]+), ?Signature=([0-9a-f]{64})$/;
/** Without the target, a captured request could be sent again as another action. */
const MUST_BE_SIGNED = ['host', 'x-amz-date', 'x-amz-target'];
const MAX_SKEW_MS = 15 * 60_000;

export interface Credentials {
  accessKeyId: string;
  secretAccessKey: string;
}

interface Signable {
  path: string;
  headers: IncomingHttpHeaders;
  body: Buffer | string;
}

const sha256 = (data: Buffer | string): string => createHash('sha256').update(data).digest('hex');
const hmac = (key: Buffer | string, text: string): Buffer => createHmac('sha256', key).update(text).digest();

function signatureOf(
  { path, headers, body }: Signable,
  names: string[],
  scope: string,
  secret: string,
): Buffer {
  const lines = names.map((name) => `${name}:${String(headers[name]).trim().replace(/\s+/g, ' ')}\n`);
  const canonical = ['POST', path, '', lines.join(''), names.join(';'), sha256(body)].join('\n');
  const key = scope.split('/').reduce<Buffer | string>(hmac, `AWS4${secret}`);
  return hmac(key, [ALGORITHM, headers['x-amz-date'], scope, sha256(canonical)].join('\n'));
}

/** Returns the headers to add. */
export function sign(
  request: Signable,
  { accessKeyId, secretAccessKey }: Credentials,
  nowMs: number,
): Record<string, string> {
  const date = new Date(nowMs).toISOString().replace(/[-:]|\.\d+/g, '');
  const scope = `${date.slice(0, 8)}/us-east-1/sqs/aws4_request`;
  const signature = signatureOf(
    { ...request, headers: { ...request.headers, 'x-amz-date': date } },
    MUST_BE_SIGNED,
    scope,
    secretAccessKey,
  );
  const fields = `Credential=${accessKeyId}/${scope}, SignedHeaders=${MUST_BE_SIGNED.join(';')}, Signature=${signature.toString('hex')}`;
  return { 'x-amz-date': date, authorization: `${ALGORITHM} ${fields}` };
}

export function verify(request: Signable, secrets: ReadonlyMap<string, string>, nowMs: number): void {
  const [, id = '', scope = '', signed = '', given = ''] =
    AUTHORIZATION.exec(request.headers.authorization ?? '') ?? [];
  const [secret, names] = [secrets.get(id), signed.split(';')];
  const isSigned =
    secret !== undefined &&
    MUST_BE_SIGNED.every((name) => names.includes(name)) &&
    timingSafeEqual(Buffer.from(given, 'hex'), signatureOf(request, names, scope, secret));
  if (!isSigned) throw new SqsError('InvalidSecurity', 'The request is not signed with a known access key.');
  const date = String(request.headers['x-amz-date']).replace(
    /^(\d{4})(\d\d)(\d\dT\d\d)(\d\d)/,
    '$1-$2-$3:$4:',
  );
  if (!(Math.abs(Date.parse(date) - nowMs) <= MAX_SKEW_MS))
    throw new SqsError('InvalidSecurity', "The signature's time is over 15 minutes from the server's.");
}

/** From `ID:SECRET,ID:SECRET`. */
export function parseAccessKeys(text: string): Map<string, string> {
  const keys = text.split(',').map((pair): [string, string] => {
    const [, id, secret] = /^([\w-]+):(\S+)$/.exec(pair.trim()) ?? [];
    if (id === undefined || secret === undefined)
      throw new Error('ACCESS_KEYS must be ID:SECRET, with commas between several');
    return [id, secret];
  });
  return new Map(keys);
}
