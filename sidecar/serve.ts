import type { Static, TSchema } from '@sinclair/typebox';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { percentDecoded } from '../core/routing/paths.js';
import { validated } from '../core/validate.js';
import { batchWrite } from '../runtime/batch.js';
import type { Operation } from './api-schema.js';

type Part<O, Name extends string> = O extends Record<Name, infer S extends TSchema> ? Static<S> : undefined;
type Answer<O> = Part<O, 'answer'> | FastifyReply;
type Input<O> = { [Name in 'params' | 'query' | 'body']: Part<O, Name> };

/** Serves an operation, with its input validated and never coerced. */
export function serve<O extends Operation>(
  server: FastifyInstance,
  operation: O,
  handle: (input: Input<O>, reply: FastifyReply) => Answer<O> | Promise<Answer<O>>,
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
      const send = (answer: Answer<O>): void =>
        void (answer === reply || batchWrite(() => void reply.send(answer)));
      const answer = handle(input as Input<O>, reply);
      // The framework waits for a reply that is returned, and would take `undefined` for the answer.
      if (answer instanceof Promise) return answer.then((result: Answer<O>) => (send(result), reply));
      return send(answer);
    },
  });
}
