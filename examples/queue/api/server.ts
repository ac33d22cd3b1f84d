// Reads a request in either protocol, checks its signature, and runs its action.
import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { ShardSetError } from 'shardset/client';
import { invalid, SqsError } from '../errors.js';
import { parseForm } from '../form.js';
import { verify, type HttpRequest } from '../signature.js';
import type { Request } from './action.js';
import type { Directory } from './directory.js';
import { JSON_PROTOCOL } from './json-protocol.js';
import type { Protocol } from './protocol.js';
import { QUERY_PROTOCOL } from './query-protocol.js';

/** A message of 1 MiB, with every character escaped. */
const MAX_REQUEST_BYTES = 7 * 1024 * 1024;
const MAX_BYTES_UNDER_WAY = 128 * 1024 * 1024;
/** What a request costs besides its body, and each chunk besides its bytes. This also bounds the long polls. */
const [REQUEST_BYTES, CHUNK_BYTES] = [4096, 256];

function protocolOf({ headers }: IncomingMessage): Protocol {
  const isJson = 'x-amz-target' in headers || headers['content-type']?.includes('json');
  return isJson ? JSON_PROTOCOL : QUERY_PROTOCOL;
}

function httpRequestOf({ method = '', url = '/', headers }: IncomingMessage, body: Buffer): HttpRequest {
  const [path = '/'] = url.split('?', 1);
  return { method, path, query: parseForm(url.slice(path.length + 1)), headers, body };
}

function disconnectOf(response: ServerResponse): Request['gone'] {
  let listener: (() => void) | undefined;
  return {
    get happened(): boolean {
      return response.destroyed;
    },
    listen(next: () => void): void {
      if (!listener) response.once('close', () => listener?.());
      listener = next;
    },
  };
}

export class SqsServer {
  private bytesUnderWay = 0;
  private isClosing = false;

  constructor(
    private readonly directory: Directory,
    /** By access key id. Without them, any caller is served. */
    private readonly secrets: ReadonlyMap<string, string> | undefined,
    private readonly onError: (error: unknown) => void,
  ) {}

  async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const cost = { bytes: 0 };
    const [protocol, requestId] = [protocolOf(request), randomUUID()];
    const headers: Record<string, string | number> = {
      'content-type': protocol.contentType,
      'x-amzn-requestid': requestId,
    };
    let status = 200;
    let text: string;
    try {
      const received = httpRequestOf(request, await this.readBody(request, cost));
      this.authenticate(received);
      const decoded = protocol.decode(received);
      const output = await decoded.action({
        input: decoded.input,
        directory: this.directory,
        origin: `${request.headers['x-forwarded-proto'] === 'https' ? 'https' : 'http'}://${request.headers.host}`,
        traceHeader: request.headers['x-amzn-trace-id']?.toString(),
        gone: disconnectOf(response),
      });
      text = decoded.encodeOutput(output, requestId);
    } catch (thrown) {
      const error = this.asSqsError(thrown);
      headers['x-amzn-query-error'] = `${error.queryCode};${error.side}`;
      [status, text] = [error.status, protocol.encodeError(error, requestId)];
    }
    this.bytesUnderWay -= cost.bytes;
    if (this.isClosing) headers.connection = 'close';
    response.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(text) }).end(text);
  }

  /** Ends the long polls, and sends callers elsewhere for their next request. */
  close(): void {
    this.isClosing = true;
    this.directory.close();
  }

  private authenticate(request: HttpRequest): void {
    if (this.secrets) return verify(request, this.secrets, Date.now());
    // Any web page can make a browser send a GET or a form to loopback, and that is all a Query request is.
    const site = request.headers['sec-fetch-site'];
    if (site === 'cross-site' || site === 'same-site')
      throw new SqsError('InvalidSecurity', 'Without ACCESS_KEYS, requests from web pages are refused.');
  }

  /** What is refused is still read to its end and dropped, so that the caller gets the error and not a reset. */
  private readBody(request: IncomingMessage, cost: { bytes: number }): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = [];
      let refusal: SqsError | undefined;
      const charge = (bytes: number): void => {
        cost.bytes += bytes;
        this.bytesUnderWay += bytes;
        if (cost.bytes > MAX_REQUEST_BYTES)
          refusal = invalid(`The request is over ${MAX_REQUEST_BYTES} bytes.`);
        else if (this.bytesUnderWay > MAX_BYTES_UNDER_WAY)
          refusal = new SqsError('RequestThrottled', 'This pod has too many requests under way.');
      };
      charge(REQUEST_BYTES);
      request.on('data', (chunk: Buffer) => {
        if (refusal) return;
        chunks.push(chunk);
        charge(chunk.length + CHUNK_BYTES);
      });
      request.on('end', () => (refusal ? reject(refusal) : resolve(Buffer.concat(chunks))));
      request.on('error', () => reject(invalid('The request was cut short.')));
    });
  }

  private asSqsError(error: unknown): SqsError {
    if (error instanceof SqsError) return error;
    if (error instanceof ShardSetError && (error.class === 'retryable' || error.code === 'outcome_unknown'))
      return new SqsError(
        'ServiceUnavailable',
        `The queue's owner did not answer (${error.code}). Try again.`,
      );
    this.onError(error);
    return new SqsError('InternalFailure', "The request failed. See the pod's log.");
  }
}
