import type { TSchema } from '@sinclair/typebox';
import { ERRORS } from '../core/errors.js';
import { PROBLEM_TYPE } from '../runtime/http.js';
import { OPERATIONS, type Operation } from './api-schema.js';

const PROBLEM_SCHEMA = {
  type: 'object',
  required: ['title', 'status', 'detail', 'code', 'class'],
  properties: {
    title: { type: 'string' },
    status: { type: 'integer' },
    detail: { type: 'string' },
    code: { enum: Object.keys(ERRORS) },
    class: { enum: ['retryable', 'permanent', 'stale_owner'] },
  },
};

function requiredIn(schema: TSchema | undefined): string[] {
  return (schema?.required as string[] | undefined) ?? [];
}

function parameters(location: string, object: TSchema | undefined): object[] {
  const properties = (object?.properties ?? {}) as Record<string, TSchema>;
  return Object.entries(properties).map(([name, schema]) => ({
    name,
    in: location,
    required: requiredIn(object).includes(name),
    schema,
  }));
}

function describe(operationId: string, { summary, params, query, body, answer, errors }: Operation): object {
  const content = answer ? { 'application/json': { schema: answer } } : { 'text/event-stream': {} };
  const responses: Record<number, object> = { 200: { description: 'Success.', content } };
  for (const status of new Set(errors.map((code) => ERRORS[code].status))) {
    responses[status] = {
      description: errors.filter((code) => ERRORS[code].status === status).join(', '),
      content: { [PROBLEM_TYPE]: { schema: { $ref: '#/components/schemas/Problem' } } },
    };
  }
  return {
    operationId,
    summary,
    parameters: [...parameters('path', params), ...parameters('query', query)],
    requestBody: body && {
      required: requiredIn(body).length > 0,
      content: { 'application/json': { schema: body } },
    },
    responses,
  };
}

export function openApiJson(): string {
  const paths: Record<string, Record<string, object>> = {};
  for (const [id, operation] of Object.entries(OPERATIONS)) {
    (paths[operation.path] ??= {})[operation.method.toLowerCase()] = describe(id, operation);
  }
  const document = {
    openapi: '3.1.0',
    info: { title: 'ShardSet sidecar', version: '1' },
    servers: [{ url: 'http://127.0.0.1:7070' }],
    paths,
    components: { schemas: { Problem: PROBLEM_SCHEMA } },
  };
  return `${JSON.stringify(document, (key, value: unknown) => (key === 'errorMessage' ? undefined : value), 2)}\n`;
}
