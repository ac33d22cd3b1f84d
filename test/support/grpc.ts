import { randomUUID } from 'node:crypto';
import { promisify } from 'node:util';
import { Client, credentials, Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js';
import { reservePort } from '../../dev/ports.js';
import { until } from './http.js';

// Messages are plain bytes, so nothing has to be generated.
const toBytes = (message) => Buffer.from(message);
const asIs = (bytes) => bytes;
const ANY_SIZE = { 'grpc.max_receive_message_length': -1 };
const KINDS = { Unary: 'unary', Upload: 'clientStream', Download: 'serverStream', Chat: 'bidi' };

/** A list of values repeats the name. */
export function metadataOf(fields, options) {
  const metadata = new Metadata(options);
  for (const [name, values] of Object.entries(fields))
    for (const value of [values].flat()) metadata.add(name, value);
  return metadata;
}

/** One gRPC app for all the pods of a test. It answers Echo and Who. The test answers the four `KINDS` itself. */
export class GrpcApp {
  calls = [];

  async serve(scope, pod, { port, options } = {}) {
    port ??= await reservePort();
    const server = new Server({ ...ANY_SIZE, ...options });
    const register = (method, kind, answer) => {
      const handler = (stream, reply) => {
        const metadata = stream.metadata.getMap();
        const timeLeftMs = stream.getDeadline() - Date.now();
        this.calls.push({ pod, stream, reply, metadata, timeLeftMs, connection: stream.getPeer() });
        if (answer) reply(null, answer(stream));
      };
      server.register(`/test.App/${method}`, handler, toBytes, asIs, kind);
    };
    register('Echo', 'unary', ({ request }) => request);
    register('Who', 'unary', () => pod);
    for (const [method, kind] of Object.entries(KINDS)) register(method, kind);
    await promisify(server.bindAsync).call(server, `127.0.0.1:${port}`, ServerCredentials.createInsecure());
    scope.defer(() => server.forceShutdown());
    return { port, url: `http://127.0.0.1:${port}`, stop: () => promisify(server.tryShutdown).call(server) };
  }

  /** Adds a pod to the set, with this app beside its sidecar. */
  async addPod(set, name, { options, flags = [] } = {}) {
    const grpc = await this.serve(set.scope, name, { options });
    return Object.assign(await set.addPod(name, { flags: [`--app-port=${grpc.port}`, ...flags] }), { grpc });
  }

  /** What reached the app of a call that a `Channel` made. */
  arrivalsOf({ id }) {
    return this.calls.filter(({ metadata }) => metadata['x-id'] === id);
  }

  async arrival(call) {
    await until('the call to reach the app', () => this.arrivalsOf(call).length > 0 || call.outcome);
    const [served] = this.arrivalsOf(call);
    if (!served) throw new Error(`the call ended short of the app: ${JSON.stringify(call.outcome)}`);
    return served;
  }
}

/** A grpc-js client with a connection of its own. Every call carries the metadata `fields`. */
export class Channel {
  constructor(scope, url, fields = {}) {
    this.fields = fields;
    this.client = new Client(new URL(url).host, credentials.createInsecure(), {
      ...ANY_SIZE,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.enable_http_proxy': 0,
    });
    scope.defer(() => this.client.close());
  }

  /**
   * Starts a call. Its `ended` never rejects: it gives the status by name, the headers, the trailers and any single reply.
   * Like every client's, the status of a streamed answer can wait until `stream` has been read.
   */
  open(method, message = '', fields = {}, { prefix = '', waitForReady, deadline } = {}) {
    const call = { id: randomUUID() };
    const path = `${prefix}/test.App/${method}`;
    const metadata = metadataOf({ ...this.fields, 'x-id': call.id, ...fields }, { waitForReady });
    const { client } = this;
    const [target, settings] = [
      [path, toBytes, asIs],
      [metadata, { deadline }],
    ];
    let reply;
    const onReply = (_error, bytes) => (reply = bytes);
    call.stream = {
      unary: () => client.makeUnaryRequest(...target, message, ...settings, onReply),
      clientStream: () => client.makeClientStreamRequest(...target, ...settings, onReply),
      serverStream: () => client.makeServerStreamRequest(...target, message, ...settings),
      bidi: () => client.makeBidiStreamRequest(...target, ...settings),
    }[KINDS[method] ?? 'unary']();
    call.stream.on('error', () => undefined).on('metadata', (headers) => (call.headers = headers.toJSON()));
    call.ended = new Promise((resolve) =>
      call.stream.on('status', ({ code, details, metadata }) => {
        const [trailers, { headers }] = [metadata.toJSON(), call];
        resolve(
          (call.outcome = {
            status: status[code],
            details,
            headers,
            trailers,
            reply,
            text: reply?.toString(),
          }),
        );
      }),
    );
    return call;
  }

  ask(...parameters) {
    return this.open(...parameters).ended;
  }
}

/** The next message, as text. Nothing else may be reading the stream. */
export async function nextText(stream) {
  for await (const message of stream.iterator({ destroyOnReturn: false })) return `${message}`;
}

/** What a caller sees of an error that a sidecar made: a status and trailers, with no headers before them. */
export const sidecarError = (name, code) => ({
  status: name,
  headers: undefined,
  trailers: { 'shardset-error': [code] },
});
