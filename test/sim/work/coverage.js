import { BALANCING, LEAVING, OPERATOR_FAULTS, POD_FAULTS } from './changes.js';
import { KINDS_OF_WORK } from './traffic.js';

/** `npm run test:model` runs seeds 1 to this. */
export const SEED_COUNT = 240;

/** Those seeds must count each of these events at least once. */
export const EVENTS = [
  ...[BALANCING, LEAVING, OPERATOR_FAULTS, POD_FAULTS].flatMap(Object.keys),
  ...KINDS_OF_WORK.map((kind) => `work: ${kind}`),
  ...['stream', 'slow', 'question', 'hold', 'session', 'login in use', 'download'].map(
    (kind) => `cut at a deadline: ${kind}`,
  ),
  ...['LeastShards', 'LeastLoaded', 'RoundRobin', 'Random', 'Custom'].map((name) => `strategy ${name}`),
  ...['move postponed', 'move taken back', 'at rest with a postponed move', 'admitted near a deadline'],
  ...[
    'steady calls in a shard that is to move',
    'late nested call',
    'hold left to lapse',
    'session ended by idle',
  ],
  'warm start',
];
