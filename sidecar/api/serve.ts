import type { Static, TSchema } from '@sinclair/typebox';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { percentDecoded } from '../../core/routing/paths.js';
import { validated } from '../../core/data/validate.js';
import { batchWrite } from '../../runtime/batch.js';
import type { ApiOperation } from './schema.js';

type Part<O, Name extends string> = O extends Record<Name, infer S extends TSchema> ? Static<S> : undefined;
type HandlerResult<O> = Part<O, 'response'> | FastifyReply;
type Input<O> = { [Name in 'params' | 'query' | 'body']: Part<O, Name> };

/** Serves an operation, with its input validated and never coerced. */
export function serve<O extends ApiOperation>(
  server: FastifyInstance,
  operation: O,
  handle: (input: Input<O>, reply: FastifyReply) => HandlerResult<O> | Promise<HandlerResult<O>>,
): void {
  const { method, path, params, query, body } = operation;
  server.route({
    method,
    url: path.replace(/\{(\w+)\}/g, ':$1'),
    handler: (request, reply) => {
      // The router passes bad escapes through as text, which would locate a key that the caller never meant.
      if (query) percentDecoded('the URL', request.url);
      const input = {
        params: params && validated(params, request.params, 'path'),
        query: query && validated(query, request.query, 'query'),
        body: body && validated(body, request.body ?? {}, 'body'),
      };
      const send = (response: HandlerResult<O>): void => {
        if (response !== reply) batchWrite(() => void reply.send(response));
      };
      const response = handle(input as Input<O>, reply);
      if (!(response instanceof Promise)) return send(response);
      return response.then((result: HandlerResult<O>) => {
        send(result);
        // The framework waits for a reply that is returned, and would take `undefined` for the response.
        return reply;
      });
    },
  });
}
