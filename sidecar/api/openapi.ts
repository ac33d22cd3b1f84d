import type { TSchema } from '@sinclair/typebox';
import { ERRORS } from '../../core/errors.js';
import { PROBLEM_TYPE } from '../../runtime/http.js';
import { OPERATIONS, type ApiOperation } from './schema.js';
import { STATE_OPERATIONS } from './state-openapi.js';

const PROBLEM_SCHEMA = {
  type: 'object',
  required: ['title', 'status', 'detail', 'code', 'class'],
  properties: {
    title: { type: 'string' },
    status: { type: 'integer' },
    detail: { type: 'string' },
    code: { enum: Object.keys(ERRORS) },
    class: { enum: ['retryable', 'permanent', 'stale_owner'] },
    requestId: { type: 'string' },
  },
};

const PROXIED = {
  '/v1/route/{key}/{path}': "Call the app that owns the key. The answer is that app's.",
  '/v1/guarded/{address}/{path}': 'Call the app behind a guard, with Shardset-Token and Shardset-Machine.',
  '/v1/member/{pod}/{path}': "Call one member's app, for as long as it keeps any shard.",
  '/v1/broadcast/{path}': "Call every member's app, and get an answer or an error for each.",
};
const PROXIED_METHODS = ['get', 'post', 'put', 'patch', 'delete'];
const ANY_BYTES = { '*/*': {} };
const PROBLEM_CONTENT = { [PROBLEM_TYPE]: { schema: { $ref: '#/components/schemas/Problem' } } };

function describeProxied(path: string, summary: string): Record<string, unknown> {
  const names = [...path.matchAll(/\{(\w+)\}/g)].map(([, name]) => name);
  const responses = {
    default: {
      description: "With the header Shardset-Error, the sidecar's own error.",
      content: { ...ANY_BYTES, ...PROBLEM_CONTENT },
    },
  };
  return {
    summary,
    description: 'Any method, and a path of any number of segments. See routing.md.',
    parameters: names.map((name) => ({ name, in: 'path', required: true, schema: { type: 'string' } })),
    ...Object.fromEntries(PROXIED_METHODS.map((method) => [method, { responses }])),
  };
}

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

function describe(
  operationId: string,
  { summary, params, query, headers, body, bytesIn, response, errors }: ApiOperation,
): object {
  const unstructured = bytesIn === 'response' ? ANY_BYTES : { 'text/event-stream': {} };
  const content = response ? { 'application/json': { schema: response } } : unstructured;
  const jsonBody = body && {
    required: requiredIn(body).length > 0,
    content: { 'application/json': { schema: body } },
  };
  const responses: Record<number, object> = { 200: { description: 'Success.', content } };
  for (const status of new Set(errors.map((code) => ERRORS[code].status))) {
    responses[status] = {
      description: errors.filter((code) => ERRORS[code].status === status).join(', '),
      content: PROBLEM_CONTENT,
    };
  }
  return {
    operationId,
    summary,
    parameters: [
      ...parameters('path', params),
      ...parameters('query', query),
      ...parameters('header', headers),
    ],
    requestBody: bytesIn === 'request' ? { content: ANY_BYTES } : jsonBody,
    responses,
  };
}

export function openApiJson(): string {
  const paths: Record<string, Record<string, unknown>> = {};
  for (const [id, operation] of Object.entries({ ...OPERATIONS, ...STATE_OPERATIONS })) {
    const { path, method } = operation;
    paths[path] = { ...paths[path], [method.toLowerCase()]: describe(id, operation) };
  }
  for (const [path, summary] of Object.entries(PROXIED)) paths[path] = describeProxied(path, summary);
  const document = {
    openapi: '3.1.0',
    info: { title: 'ShardSet sidecar', version: '1' },
    servers: [{ url: 'http://127.0.0.1:7070' }],
    paths,
    components: { schemas: { Problem: PROBLEM_SCHEMA } },
  };
  return `${JSON.stringify(document, (key, value: unknown) => (key === 'errorMessage' ? undefined : value), 2)}\n`;
}
