/** The promise that breaks, and the edits. */
const inSdk = (breaks, ...edits) => ({ scenario: 'sdk', breaks, edits });

/** In the form that ../planted-bugs.js describes. */
export const SDK_BUGS = {
  'a layout that is not fenced': {
    from: 345,
    ...inSdk('no stale write', [
      'client/host/hosted-shard',
      '...this.scope, shard',
      '...this.scope, layout: undefined, shard',
    ]),
  },
  'state that JSON loses': inSdk('replies are stored', [
    'client/host/state-format',
    'findJsonLoss(value)',
    'undefined',
  ]),
  'no new claim after the store forgot one': {
    from: 48,
    ...inSdk('recovery', ['client/entities/entity-shard', 'dropClaim(claimed) {', '$& return;']),
  },
  'a durable shard that ignores an Idempotency-Key': {
    from: 384,
    ...inSdk('applied once', [
      'client/durable/shards',
      'exchange.header(HEADER.idempotencyKey) !== undefined',
      'false',
    ]),
  },
  "a batch's replies that come together": {
    from: 126,
    ...inSdk(
      'isolation',
      [
        'client/entities/batch-server',
        'const { exchange, unsent, ping } = this;',
        'const held = this.missing > 0 ? this.unsent : "", { exchange, ping } = this, unsent = held ? "" : this.unsent;',
      ],
      ['client/entities/batch-server', "['', false]", '[held, false]'],
    ),
  },
  'a releasing shard that refuses nested calls': inSdk('calls finish', [
    'core/member/holdings',
    'passesGate(release, calls, call, nowMs) {',
    '$& return false;',
  ]),
  'no cycle detection': inSdk(
    'cycles',
    ['client/entities/mailbox', 'throw cycle();', ';'],
    ['client/entities/mailbox', 'this.take(isDeadlocked)', '[]'],
  ),
  'no detection of a mutual wait': {
    from: 52,
    ...inSdk('cycles', ['client/entities/mailbox', 'this.take(isDeadlocked)', '[]']),
  },
  'a stuck handler that blocks its shard': {
    from: 104,
    ...inSdk(
      'isolation',
      [
        'client/entities/entity-shard',
        'await whenWorkHasEnded(this.shard.handlers);',
        '$& await this.shard.handlers.busy.none();',
      ],
      ['client/host/hosted-shard', 'abandonAll(why) {', '$& return;'],
    ),
  },
  'a handler with no deadline': inSdk('isolation', [
    'client/host/hosted-shard',
    '} ms`), timeoutMs)',
    '} ms`), 1e9)',
  ]),
  "the first client's acknowledgement releases for both": {
    from: 22,
    ...inSdk('flush', [
      'core/member/holdings',
      ' && [...this.app.clients].every((client) => confirmedBy.has(client))',
      '',
    ]),
  },
  'a handoff that forgets the work that routed calls leave behind': {
    from: 234,
    ...inSdk(
      'calls finish',
      ['core/member/holdings', 'release.mustAskAgain && ', 'false && '],
      ['client/shard-watcher', 'handlers?.routed.items ?? []', '[]'],
    ),
  },
  "a releasing shard that refuses its handler's asks": {
    from: 15,
    ...inSdk('calls finish', ['core/member/release-gate', '? this.isAppAsked :', '? false :']),
  },
  'an EntityError that keeps its changes': inSdk('failures change nothing', [
    'client/entities/activation',
    'restore?.();',
    '',
  ]),
  'refused messages that go to the back': inSdk('order', [
    'client/entities/sender',
    'queue.waiting.unshift(',
    'queue.waiting.push(',
  ]),
};
