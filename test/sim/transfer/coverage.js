import { START_RESULTS } from '../../../core/resource/transfers.js';
import { HANDLER_FAULTS } from './app.js';
import { PLANNED_CHANGES, TRANSFER_FAULTS } from './changes.js';

/** `npm run test:model` runs seeds 1 to this. */
export const SEED_COUNT = 120;

/** Those seeds must count each of these events at least once. */
export const EVENTS = [
  ...Object.keys(PLANNED_CHANGES),
  ...Object.keys(TRANSFER_FAULTS),
  ...Object.entries(HANDLER_FAULTS).flatMap(([method, faults]) =>
    faults.map((fault) => `${fault} ${method}`),
  ),
  ...Object.keys(START_RESULTS).map((result) => `result: ${result}`),
  ...[
    'warm start',
    'cold start',
    'repeat',
    'hang-up',
    'older records arrive',
    'drain after a cold start',
    'sidecar of 0.1.0',
    'frozen app found',
    'call refused by a new process',
  ],
];
