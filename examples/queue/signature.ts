// AWS Signature Version 4, in a header or in a presigned URL. The server checks it, and the task library signs with it.
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { SqsError } from './errors.js';
import type { Parameter } from './form.js';

const ALGORITHM = 'AWS4-HMAC-SHA256';
const AUTHORIZATION = /^AWS4-HMAC-SHA256 Credential=([^,]+), ?SignedHeaders=([^,]+), ?Signature=(\w+)$/;
const CREDENTIAL = /^([^/]+)\/(\d{8}\/[\w-]+\/sqs\/aws4_request)$/;
const MAX_SKEW_MS = 15 * 60_000;
const MAX_PRESIGNED_SECONDS = 7 * 86_400;

export interface Credentials {
  accessKeyId: string;
  secretAccessKey: string;
}

export interface HttpRequest {
  method: string;
  path: string;
  query: Parameter[];
  headers: IncomingHttpHeaders;
  body: Buffer;
}

type Signable = Omit<HttpRequest, 'body'> & { body: Buffer | string };

/** What a request says about its own signature. */
interface Claim {
  credential?: string;
  signedHeaders?: string;
  signature?: string;
  date?: string;
  /** How long after its date the request is good. */
  validMs: number;
}

const sha256 = (data: Buffer | string): string => createHash('sha256').update(data).digest('hex');
const hmac = (key: Buffer | string, text: string): Buffer => createHmac('sha256', key).update(text).digest();

const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);

function percentEncode(text: string): string {
  return encodeURIComponent(text).replace(
    /[!'()*]/g,
    (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}

function canonicalQuery(query: Parameter[]): string {
  return query
    .filter(([name]) => name !== 'X-Amz-Signature')
    .map(([name, value]): Parameter => [percentEncode(name), percentEncode(value)])
    .sort((a, b) => compare(a[0], b[0]) || compare(a[1], b[1]))
    .map((pair) => pair.join('='))
    .join('&');
}

function signatureOf(
  { method, path, query, headers, body }: Signable,
  { names, date, scope }: { names: string[]; date: string; scope: string },
  secret: string,
): Buffer {
  const lines = names.map((name) => `${name}:${String(headers[name]).trim().replace(/\s+/g, ' ')}\n`);
  const canonical = [method, path, canonicalQuery(query), lines.join(''), names.join(';'), sha256(body)];
  const key = scope.split('/').reduce<Buffer | string>(hmac, `AWS4${secret}`);
  return hmac(key, [ALGORITHM, date, scope, sha256(canonical.join('\n'))].join('\n'));
}

/** Returns the headers to add to a POST of the JSON protocol. */
export function sign(
  request: Omit<Signable, 'method' | 'query'>,
  { accessKeyId, secretAccessKey }: Credentials,
  nowMs: number,
): Record<string, string> {
  const date = new Date(nowMs).toISOString().replace(/[-:]|\.\d+/g, '');
  const scope = `${date.slice(0, 8)}/us-east-1/sqs/aws4_request`;
  const names = ['host', 'x-amz-date', 'x-amz-target'];
  const signature = signatureOf(
    { ...request, method: 'POST', query: [], headers: { ...request.headers, 'x-amz-date': date } },
    { names, date, scope },
    secretAccessKey,
  );
  const fields = `Credential=${accessKeyId}/${scope}, SignedHeaders=${names.join(';')}, Signature=${signature.toString('hex')}`;
  return { 'x-amz-date': date, authorization: `${ALGORITHM} ${fields}` };
}

function claimOf({ headers, query }: HttpRequest): Claim {
  const parameters = new Map(query);
  if (parameters.get('X-Amz-Algorithm') !== ALGORITHM) {
    const [, credential, signedHeaders, signature] = AUTHORIZATION.exec(headers.authorization ?? '') ?? [];
    return {
      credential,
      signedHeaders,
      signature,
      date: String(headers['x-amz-date']),
      validMs: MAX_SKEW_MS,
    };
  }
  const seconds = Number(parameters.get('X-Amz-Expires') ?? MAX_SKEW_MS / 1000);
  if (!(seconds >= 1 && seconds <= MAX_PRESIGNED_SECONDS))
    throw new SqsError(
      'InvalidSecurity',
      `X-Amz-Expires must be from 1 to ${MAX_PRESIGNED_SECONDS} seconds.`,
    );
  return {
    credential: parameters.get('X-Amz-Credential'),
    signedHeaders: parameters.get('X-Amz-SignedHeaders'),
    signature: parameters.get('X-Amz-Signature'),
    date: parameters.get('X-Amz-Date'),
    validMs: seconds * 1000,
  };
}

export function verify(request: HttpRequest, secrets: ReadonlyMap<string, string>, nowMs: number): void {
  const { credential = '', signedHeaders = '', signature = '', date = '', validMs } = claimOf(request);
  const [, id = '', scope = ''] = CREDENTIAL.exec(credential) ?? [];
  const [secret, names] = [secrets.get(id), signedHeaders.split(';')];
  // With a target that is not signed, a captured request could be sent again as another action.
  const required = 'x-amz-target' in request.headers ? ['host', 'x-amz-target'] : ['host'];
  const isSigned =
    secret !== undefined &&
    required.every((name) => names.includes(name)) &&
    /^[0-9a-f]{64}$/.test(signature) &&
    timingSafeEqual(Buffer.from(signature, 'hex'), signatureOf(request, { names, date, scope }, secret));
  if (!isSigned) throw new SqsError('InvalidSecurity', 'The request is not signed with a known access key.');
  const ageMs = nowMs - Date.parse(date.replace(/^(\d{4})(\d\d)(\d\dT\d\d)(\d\d)/, '$1-$2-$3:$4:'));
  if (!(ageMs >= -MAX_SKEW_MS && ageMs <= validMs))
    throw new SqsError(
      'InvalidSecurity',
      "The signature has expired, or its time is over 15 minutes from the server's.",
    );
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
