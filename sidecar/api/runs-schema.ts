import { Type, type TObject, type TString } from '@sinclair/typebox';
import type { ErrorCode } from '../../core/errors.js';
import { SET_NAME } from '../../core/kube/names.js';
import {
  AddRangesCall,
  CHANGE_CALLS,
  ChangeResponse,
  ClaimResponse,
  ClaimCall,
  type ChangeKind,
} from '../../core/runs/calls.js';
import { RANGE_ID } from '../../core/runs/range.js';
import { RunSummary } from '../../core/runs/status.js';

const run = Type.String({ pattern: SET_NAME.source, errorMessage: "expected a ShardRun's name" });
const id = Type.String({ pattern: RANGE_ID.source, errorMessage: "expected a range's id" });

const ERRORS = ['bad_request', 'not_found', 'storage_failed'] as const;
const FENCE_ERRORS = [
  ...ERRORS,
  'range_ended',
  'run_ended',
  'stale_epoch',
  'lease_expired',
  'not_owner',
  'operation_conflict',
  'range_corrupt',
] as const;
const SPLIT_ERRORS = ['bad_cursor', 'bad_split', 'too_many_ranges', 'too_large', 'overloaded'] as const;

export interface ChangeOperation<Kind extends ChangeKind> {
  kind: Kind;
  method: 'POST';
  path: string;
  summary: string;
  params: TObject<{ run: TString; id: TString }>;
  body: (typeof CHANGE_CALLS)[Kind];
  response: typeof ChangeResponse;
  errors: ErrorCode[];
}

function change<Kind extends ChangeKind>(
  kind: Kind,
  summary: string,
  ...errors: ErrorCode[]
): ChangeOperation<Kind> {
  return {
    kind,
    method: 'POST',
    path: `/v1/runs/{run}/ranges/{id}/${kind}`,
    summary,
    params: Type.Object({ run, id }),
    body: CHANGE_CALLS[kind],
    response: ChangeResponse,
    errors: [...FENCE_ERRORS, ...errors],
  };
}

export const CHANGE_OPERATIONS = {
  renewRange: change('renew', 'Extend the lease.'),
  checkpointRange: change('checkpoint', 'Store the cursor, and extend the lease.', 'bad_cursor'),
  completeRange: change('complete', 'End the range as Done.', 'bad_cursor'),
  releaseRange: change('release', 'Give the range back, for another worker to go on with.', 'bad_cursor'),
  parkRange: change('park', 'End the range as Parked.', 'bad_cursor'),
  splitReplace: change(
    'split-replace',
    'End the range as Split, for children that tile it.',
    ...SPLIT_ERRORS,
  ),
  splitResidual: change(
    'split-residual',
    'Keep the keys below `at`. The rest is a new range.',
    ...SPLIT_ERRORS,
  ),
};

export const RUN_OPERATIONS = {
  runs: {
    method: 'GET',
    path: '/v1/runs',
    summary: "The ShardRuns of this pod's ShardSet.",
    response: Type.Object({ runs: Type.Array(RunSummary) }),
    errors: ['storage_failed'],
  },
  run: {
    method: 'GET',
    path: '/v1/runs/{run}',
    summary: 'How far one run has come.',
    params: Type.Object({ run }),
    response: RunSummary,
    errors: ERRORS,
  },
  claimRange: {
    method: 'POST',
    path: '/v1/runs/{run}/claim',
    summary: 'Take the lease on the next available range.',
    params: Type.Object({ run }),
    body: ClaimCall,
    response: ClaimResponse,
    errors: [...ERRORS, 'overloaded'],
  },
  addRanges: {
    method: 'POST',
    path: '/v1/runs/{run}/ranges',
    summary: 'Add ranges to a run with `openRanges`: all or none. Those that it has already are passed over.',
    params: Type.Object({ run }),
    body: AddRangesCall,
    response: RunSummary,
    errors: [...ERRORS, 'run_sealed', 'run_ended', 'ranges_overlap', 'too_many_ranges', 'too_large'],
  },
  sealRun: {
    method: 'POST',
    path: '/v1/runs/{run}/seal',
    summary: 'Say that no more ranges will be added, so that the run can be Done.',
    params: Type.Object({ run }),
    response: RunSummary,
    errors: [...ERRORS, 'run_ended'],
  },
  ...CHANGE_OPERATIONS,
} as const;
