// The AWS JSON 1.0 protocol: a POST whose X-Amz-Target names the action.
import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { ShardSetError } from 'shardset/client';
import { invalid, SqsError } from '../errors.js';
import { verify } from '../signature.js';
import type { Action } from './action.js';
import type { Directory } from './directory.js';
import { Input } from './input.js';
import { MESSAGE_ACTIONS } from './message-actions.js';
import { QUEUE_ACTIONS, REDRIVE_ACTIONS } from './queue-actions.js';
import { TASK_ACTIONS } from './task-actions.js';

/** A message of 1 MiB, with every character escaped. */
const MAX_REQUEST_BYTES = 7 * 1024 * 1024;
const MAX_BYTES_UNDER_WAY = 128 * 1024 * 1024;
/** What a request costs besides its body, and each chunk besides its bytes. This also bounds the long polls. */
const [REQUEST_BYTES, CHUNK_BYTES] = [4096, 256];

const unsupported: Action = () =>
  Promise.reject(new SqsError('UnsupportedOperation', 'Queues have no policies here.'));
const SQS_ACTIONS = {
  ...QUEUE_ACTIONS,
  ...MESSAGE_ACTIONS,
  ...REDRIVE_ACTIONS,
  AddPermission: unsupported,
  RemovePermission: unsupported,
};
const ACTIONS = new Map<string, Action>([
  ...Object.entries(SQS_ACTIONS).map(([name, action]) => [`AmazonSQS.${name}`, action] as const),
  ...Object.entries(TASK_ACTIONS).map(([name, action]) => [`ShardSetTasks.${name}`, action] as const),
]);

function parse(body: Buffer): Input {
  try {
    if (isUtf8(body)) return new Input(body.length === 0 ? {} : JSON.parse(body.toString()));
  } catch (error) {
    if (error instanceof SqsError) throw error;
  }
  throw invalid('The request is not JSON in UTF-8.');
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
    const headers: Record<string, string | number> = {
      'content-type': 'application/x-amz-json-1.0',
      'x-amzn-requestid': randomUUID(),
    };
    let status = 200;
    let json: string;
    try {
      json = JSON.stringify(await this.answer(request, response, await this.readBody(request, cost)));
    } catch (error) {
      const { name, message, queryCode, status: failed } = this.asSqsError(error);
      headers['x-amzn-query-error'] = `${queryCode};${failed < 500 ? 'Sender' : 'Receiver'}`;
      [status, json] = [failed, JSON.stringify({ __type: `com.amazonaws.sqs#${name}`, message })];
    }
    this.bytesUnderWay -= cost.bytes;
    if (this.isClosing) headers.connection = 'close';
    response.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(json) }).end(json);
  }

  /** Answers the long polls, and sends callers elsewhere for their next request. */
  close(): void {
    this.isClosing = true;
    this.directory.close();
  }

  private answer(request: IncomingMessage, response: ServerResponse, body: Buffer): Promise<object> {
    const { headers, method, url: path = '/' } = request;
    const action = method === 'POST' ? ACTIONS.get(String(headers['x-amz-target'])) : undefined;
    if (!action)
      throw new SqsError(
        'InvalidAction',
        'Send a POST whose X-Amz-Target is an action of the SQS JSON protocol. The Query protocol is not served.',
      );
    if (this.secrets) verify({ path, headers, body }, this.secrets, Date.now());
    let listener: (() => void) | undefined;
    const gone = {
      get happened(): boolean {
        return response.destroyed;
      },
      listen(next: () => void): void {
        if (!listener) response.once('close', () => listener?.());
        listener = next;
      },
    };
    const origin = `${headers['x-forwarded-proto'] === 'https' ? 'https' : 'http'}://${headers.host}`;
    return action({ input: parse(body), directory: this.directory, origin, gone });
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
      request.on(
        'data',
        (chunk: Buffer) => refusal ?? (chunks.push(chunk), charge(chunk.length + CHUNK_BYTES)),
      );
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
