/** The promise that breaks, and the edits. */
const inState = (breaks, ...edits) => ({ scenario: 'state', breaks, edits });

const [CALL, SHARD] = ['sidecar/state/open-call', 'sidecar/state/stored-shard'];

/** In the form that ../planted-bugs.js describes. */
export const STATE_BUGS = {
  'a response before its commit': inState('commit before response', [
    CALL,
    'await this.commit(response);',
    'void this.commit(response).catch(() => undefined);',
  ]),
  "a write with an earlier grant's token": inState('no stale write', [
    'sidecar/state/state-requests',
    ' && token.epoch === shard.epoch',
    '',
  ]),
  "a sidecar's claim that names no shard count": inState('no stale write', [
    'sidecar/state/stored-shards',
    '`${spec.hash}/${spec.shards}`',
    'spec.hash',
  ]),
  'a staged write that outlives a failed call': inState('only success commits', [
    CALL,
    'status >= (alarm ? 300 : 400)',
    'false',
  ]),
  'a staged write that outlives a call with no answer': inState('only success commits', [
    CALL,
    /\n {4}end\(\) \{/,
    '$& if (this.isOpen) void this.shard.commit(this.key, this.changes).catch(() => undefined);',
  ]),
  'no check for conflicts': inState('no lost update', [CALL, 'conflicts?.checkStaged(changes)', 'undefined']),
  'no conflict for a value that was read with no token': inState('no lost update', [
    'core/state/conflicts',
    'isUnseen(VALUE + name)',
    'false',
  ]),
  'a cache that outlives a commit in doubt': inState('no lost update', [
    SHARD,
    'this.forgetClaim(claimed, false);',
    '',
  ]),
  'a reply that is not stored': inState('takes effect once', [SHARD, ', reply: terms.reply }', ' }']),
  'an alarm that is removed apart from its writes': inState('whole commits', [
    SHARD,
    /await this\.save\(claimed, key, change, (\w+)\);/,
    'await this.save(claimed, key, { alarms: change.alarms }, $1); $&',
  ]),
  'an alarm that is sent after it was replaced': inState('takes effect once', [
    CALL,
    'occurrenceOf(alarms, attempt)?.json !== sent.json',
    '!occurrenceOf(alarms, attempt)',
  ]),
  'an alarm that takes its replacement with it': inState('whole commits', [
    CALL,
    'due.json === sent.json ||',
    'true ||',
  ]),
  'a stored reply that is not looked up': inState('same answer', [CALL, 'this.earlier = earlier', 'earlier']),
  'a cache that outlives its grant': inState('fresh reads', [
    SHARD,
    '`${shard}.${epoch}.${sequence} `',
    '`${shard} `',
  ]),
  'an alarm that is sent early': inState(
    'never early',
    [
      'sidecar/state/alarm-sender',
      'firstDue(await shard.alarms(key), now())',
      'firstDue(await shard.alarms(key), now() + 500)',
    ],
    [
      'sidecar/state/state-service',
      'this.scheduler.note(key, dueMs)',
      'this.scheduler.note(key, dueMs && dueMs - 500)',
    ],
  ),
  'a new owner that looks for no alarms': inState('alarms come', [
    'sidecar/state/state-service',
    'shards.toScan()',
    'undefined',
  ]),
  'a waiting call that keeps its shard when the count changes': {
    ...inState('own keys', [
      'sidecar/routing/delivery',
      "throw new NotDelivered('the key is in another shard now');",
      ';',
    ]),
    from: 3259,
  },
  "a read that sees another call's staged writes": inState('reads are stored', [
    'sidecar/state/state-requests',
    'calls.get(token)',
    '(given ? $& : [...calls.values()].find((each) => each.key === key))',
  ]),
  'shards that move at the first sign of an outage': inState('routing needs no store', [
    'core/operator/member-list',
    /pass\.deadlines\.passedOrSchedule\(unreadySinceMs[^)]+\)/,
    'true',
  ]),
  'calls that take no turns': inState('calls succeed', [CALL, 'if (takesTurn)', 'if (false)']),
  'a repeatable call that needs the database': inState('routing needs no store', [
    CALL,
    'async prepareKeyed() {',
    '$& await this.recall();',
  ]),
  'shards for a member with no database': inState('no database, no shards', [
    'core/operator/member-list',
    "fault === 'missing' ||",
    '',
  ]),
};
