import type { RequestListener } from 'node:http';
import Fastify, { type FastifyError, type FastifyReply, type FastifyRequest } from 'fastify';
import { MAX_BODY_BYTES, MAX_CALLS_PER_POD } from './limits.js';
import { failure, isFailure, STATUS_OF, type Failure } from './protocol.js';
import { Acquire, BadRequest, bodyOf, Cancel, lockIn, Open, queryOf } from './requests.js';
import { Release, Renew, sessionIn, Watch } from './requests.js';
import type { LockService } from './service.js';

const DEFAULT_TTL_SECONDS = 30;
const DEFAULT_WATCH_SECONDS = 30;

type Handler = (request: FastifyRequest, callSignal: AbortSignal) => Promise<object>;

const toMs = (seconds: number | undefined): number | undefined => seconds && seconds * 1000;

function routesOf(service: LockService): Record<string, Handler> {
  return {
    async 'POST /sessions'(request, callSignal) {
      const { ttlSeconds = DEFAULT_TTL_SECONDS } = bodyOf(Open, request);
      const opened = await service.open(ttlSeconds * 1000, callSignal);
      return isFailure(opened) ? opened : { ...opened, ttlSeconds };
    },
    'POST /session/heartbeat': (request, callSignal) => service.heartbeat(sessionIn(request), callSignal),
    'DELETE /session': (request, callSignal) => service.close(sessionIn(request), callSignal),
    'POST /locks/:lock/acquire'(request, callSignal) {
      const { attempt, owner = '', ttlSeconds, waitSeconds = 0 } = bodyOf(Acquire, request);
      const options = { attempt, owner, ttlMs: toMs(ttlSeconds), waitMs: waitSeconds * 1000 };
      return service.acquire(sessionIn(request), lockIn(request), options, callSignal);
    },
    'POST /locks/:lock/cancel': (request, callSignal) =>
      service.cancel(
        { session: sessionIn(request), lock: lockIn(request), ...bodyOf(Cancel, request) },
        callSignal,
      ),
    'POST /locks/:lock/renew'(request, callSignal) {
      const [session, lock] = [sessionIn(request), lockIn(request)];
      const { token, ttlSeconds } = bodyOf(Renew, request);
      return service.renew({ session, lock, token }, toMs(ttlSeconds), callSignal);
    },
    'POST /locks/:lock/release': (request, callSignal) =>
      service.release(sessionIn(request), lockIn(request), bodyOf(Release, request).token, callSignal),
    'GET /locks/:lock': (request, callSignal) => service.read(lockIn(request), callSignal),
    'GET /locks/:lock/watch'(request, callSignal) {
      const { after, waitSeconds = DEFAULT_WATCH_SECONDS } = queryOf(Watch, request);
      return service.watch(lockIn(request), after, waitSeconds * 1000, callSignal);
    },
  };
}

function respond(reply: FastifyReply, body: object): void {
  void reply
    .code(isFailure(body) ? STATUS_OF[body.code] : 200)
    .headers({ 'content-type': 'application/json', 'cache-control': 'no-store' })
    .send(`${JSON.stringify(body)}\n`);
}

function failureOf(error: unknown): Failure {
  if (error instanceof BadRequest) return failure(error.code, error.message);
  const { code, message } = error as FastifyError;
  return failure(`${code}`.startsWith('FST_') ? 'bad_request' : 'outcome_unknown', message);
}

export interface PublicApi {
  listener: RequestListener;
  /** Tells the calls under way, and any later ones, to go to another pod. Resolves once they are answered. */
  stop(): Promise<void>;
}

export async function publicApi(service: LockService): Promise<PublicApi> {
  const calls = new Map<AbortController, Promise<void>>();
  let stopping: Error | undefined;
  const app = Fastify({
    bodyLimit: MAX_BODY_BYTES,
    // As long as a request's head can be, so that a long name is told apart from a wrong path.
    routerOptions: { maxParamLength: 16_384 },
    frameworkErrors: (error, _, reply) => respond(reply, failureOf(error)),
  });
  // Every body is JSON, whatever type `curl -d` gives it.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_, bytes, done) => done(null, bytes));
  app.setErrorHandler((error, _, reply) => respond(reply, failureOf(error)));
  app.setNotFoundHandler((_, reply) =>
    respond(reply, failure('not_found', 'try POST /sessions, or GET /locks/NAME with NAME percent-encoded')),
  );

  for (const [route, handler] of Object.entries(routesOf(service))) {
    const [method = '', url = ''] = route.split(' ');
    app.route({
      method,
      url,
      handler(request, reply) {
        if (stopping) return respond(reply.header('connection', 'close'), failureOf(stopping));
        if (calls.size >= MAX_CALLS_PER_POD)
          return respond(reply, failure('full', `a pod serves at most ${MAX_CALLS_PER_POD} calls at once`));
        const controller = new AbortController();
        reply.raw.once('close', () => controller.abort());
        const outcome = handler(request, controller.signal).catch(failureOf);
        calls.set(
          controller,
          outcome.then((body) => respond(reply, body)).finally(() => calls.delete(controller)),
        );
      },
    });
  }
  await app.ready();
  return {
    listener: (request, response) => app.routing(request, response),
    async stop() {
      stopping = new Error('this pod is stopping: repeat the call on another');
      for (const controller of calls.keys()) controller.abort(stopping);
      await Promise.all(calls.values());
    },
  };
}
