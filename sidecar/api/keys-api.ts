import type { FastifyInstance } from 'fastify';
import type { IssuedSessions } from '../routing/issued-sessions.js';
import { OPERATIONS } from './schema.js';
import { serve } from './serve.js';

export function serveKeysApi(server: FastifyInstance, issued: IssuedSessions): void {
  serve(server, OPERATIONS.newKey, () => issued.newKeyHere());
}
