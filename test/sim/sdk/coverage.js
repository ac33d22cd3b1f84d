import { PLANNED_CHANGES, SDK_FAULTS } from './changes.js';

const prefixed = (prefix, kinds) => kinds.split(', ').map((kind) => `${prefix} ${kind}`);

/** `npm run test:model` runs seeds 1 to this. */
export const SEED_COUNT = 400;

/** Those seeds must count each of these events at least once. */
export const EVENTS = [
  ...Object.keys(PLANNED_CHANGES),
  ...Object.keys(SDK_FAULTS),
  ...prefixed('sent:', 'ask, keyed, routed'),
  ...prefixed(
    'outcome:',
    'reply, rejected, aborted, entity_failed, outcome_unknown, call_cycle, bad_request',
  ),
  ...prefixed('entity stops:', 'released, lost, idle, evicted, passivated, crashed, deleted'),
  ...prefixed('shard handler asks:', 'loop, flush'),
  ...prefixed('cycle:', 'a ring, a mutual wait, too deep'),
  ...prefixed('commit in doubt that', 'lands, is lost'),
  ...prefixed('store refuses:', 'not_owner, storage_failed'),
  ...prefixed('alarm:', 'add, throw, reject, hang, kill'),
  ...['stored', 'in memory'].flatMap((where) => prefixed(`alarm ${where},`, 'once, repeating')),
  ...prefixed('crowd of', '30, 450'),
  ...prefixed('shards:', '24, 128'),
  ...['alarm unscheduled', 'tell', 'tell taken back', 'unawaited ask', 'script asks', 'deletion in doubt'],
  ...['entity moved', 'entity moved with alarms', 'stuck stop hook', 'grant resumed', 'repeat in memory'],
  'result: incomplete',
  'hold',
  'own key',
  ...prefixed('logged wait:', 'owner, transfer, turn, peer, app'),
  ...['stuck handler', 'overdue handler', 'flush', 'repeat', 'first layout again', 'result: warm'],
];
