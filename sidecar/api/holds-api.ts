import type { FastifyInstance } from 'fastify';
import { DEFAULT_HOLD_SECONDS } from '../../core/limits.js';
import type { Holds } from '../sessions/holds.js';
import { OPERATIONS } from './schema.js';
import { serve } from './serve.js';

const lifetimeMsIn = ({ lifetimeSeconds = DEFAULT_HOLD_SECONDS }): number => lifetimeSeconds * 1000;

export function serveHoldsApi(server: FastifyInstance, holds: Holds): void {
  serve(server, OPERATIONS.hold, ({ body }) => holds.take(body.key, lifetimeMsIn(body)));
  serve(server, OPERATIONS.renewHold, ({ params, body }) => holds.renew(params.id, lifetimeMsIn(body)));
  serve(server, OPERATIONS.endHold, ({ params }) => ({ lasted: holds.finish(params.id) }));
}
