import type { FastifyInstance } from 'fastify';
import type { RangeChange } from '../../core/runs/calls.js';
import { serve } from './serve.js';
import type { RunService } from '../runs/run-service.js';
import { CHANGE_OPERATIONS, RUN_OPERATIONS } from './runs-schema.js';

export function serveRunApi(server: FastifyInstance, runs: RunService): void {
  serve(server, RUN_OPERATIONS.runs, async () => ({ runs: await runs.list() }));
  serve(server, RUN_OPERATIONS.run, ({ params }) => runs.get(params.run));
  serve(server, RUN_OPERATIONS.claimRange, ({ params, body }) => runs.claim(params.run, body));
  serve(server, RUN_OPERATIONS.addRanges, ({ params, body }) => runs.addRanges(params.run, body));
  serve(server, RUN_OPERATIONS.sealRun, ({ params }) => runs.seal(params.run));
  for (const operation of Object.values(CHANGE_OPERATIONS)) {
    serve(server, operation, ({ params, body }) =>
      runs.change(params.run, params.id, { ...body, kind: operation.kind } as RangeChange),
    );
  }
}
