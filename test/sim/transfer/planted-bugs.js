/** The promise that breaks, and the edits. */
const inTransfer = (breaks, ...edits) => ({ scenario: 'transfer', breaks, edits });

/** In the form that ../planted-bugs.js describes. */
export const TRANSFER_BUGS = {
  'an offer that outlives the next grant': inTransfer(
    'no stale state',
    ['core/operator/transfers', /if \(lease && wasUnused\(.*/, 'if (sources.has(shard))'],
    ['core/operator/transfers', ' || starts[shard] !== undefined', ''],
    ['sidecar/transfer/starter', 'this.clients.get(source.id)?.finish(start, result);', ';'],
  ),
  'a probe that overrules a silent app': inTransfer('hung app', [
    'core/member/app-link',
    "this.isSilent ? 'unhealthy' : this.probed",
    'this.probed',
  ]),
  "a new process that goes on with the last one's grants": inTransfer('recovery', [
    'core/member/member',
    'this.holdings.onAppRestarted(this.handoffMs, nowMs);',
    '',
  ]),
  'a call before the PUT': inTransfer('start', [
    'sidecar/transfer/starter',
    'await appState.write(start, transfer, state, cancel);',
    'void appState.write(start, transfer, state, cancel).catch(() => undefined);',
  ]),
  'a transfer that is cut short and taken as whole': inTransfer('whole state', [
    'sidecar/transfer/app-state',
    /fail: \(reason\) => .*/,
    'fail: () => sink.end(),',
  ]),
  'an unused grant that ends the offer': inTransfer('warm', [
    'core/member/holdings',
    'this.unused.add(shard)',
    '',
  ]),
  'idempotency records that stay behind': inTransfer('applied once', [
    'sidecar/transfer/starter',
    'this.options.idempotency.importRecords(shard, offer.records, askedAtMs);',
    '',
  ]),
  'an offer that ends with no DELETE': inTransfer('forgetting', [
    'core/member/transfers',
    'this.forget({ shard, epoch: offer.epoch }, offer.state)',
    '',
  ]),
  'a PUT with no deadline': inTransfer('in time', [
    'sidecar/transfer/starter',
    'callAt(arrival.untilMs, () => cancel.abort())',
    'undefined',
  ]),
  'a call that ends when its caller hangs up': inTransfer('whole calls', [
    'sidecar/routing/delivery',
    'this.answerWait(inFlight, shard)',
    'undefined',
  ]),
  'idempotency records that come only with the state': inTransfer(
    'applied once',
    [
      'sidecar/transfer/starter',
      /this.options.idempotency.importRecords.*/,
      'start.takeRecords = () => { $& };',
    ],
    ['sidecar/transfer/starter', 'if (lostParts !== undefined)', 'start.takeRecords?.(); $&'],
  ),
  'idempotency records that arrive as the newest': inTransfer('applied once', [
    'core/routing/replays',
    'const atMs = nowMs - ageMs;',
    'const atMs = nowMs;',
  ]),
  'a failed GET that passes for no state': inTransfer('loss is told', [
    'sidecar/transfer/app-state',
    'NO_STATE = [',
    '$&500, ',
  ]),
  'a DELETE that met a frozen app, and is not sent again': inTransfer('forgetting', [
    'core/member/transfers',
    'onForgetFailed(grant, transfer) {',
    '$& return;',
  ]),
  'a lapsed offer that passes for a first start': inTransfer('loss is told', [
    'core/member/transfers',
    "? 'failover' : 'not_offered'",
    "? 'failover' : 'first'",
  ]),
  'a cold start that has no Event if its shard moves on': inTransfer('loss is told', [
    'core/operator/cold-starts',
    'coldStartNotices(starts, before, counted)',
    'coldStartNotices(starts, before)',
  ]),
};
