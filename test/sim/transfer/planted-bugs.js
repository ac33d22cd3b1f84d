/** The promise that breaks, and the edits. */
const inTransfer = (breaks, ...edits) => ({ scenario: 'transfer', breaks, edits });

/** In the form that ../planted-bugs.js describes. */
export const TRANSFER_BUGS = {
  'an offer that outlives the next grant': inTransfer(
    'no stale state',
    ['core/operator/transfers', /if \(lease && wasUnused\(.*/, 'if (sources.has(shard))'],
    ['core/operator/transfers', ' || starts.has(shard)', ''],
    ['sidecar/transfer/starter', 'void client?.finish(result);', ''],
  ),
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
    'this.options.idempotency.importRecords(shard, bytes, askedAtMs);',
    '',
  ]),
  'an offer that ends with no DELETE': inTransfer('forgetting', [
    'core/member/transfers',
    'this.forget({ shard, epoch: offer.epoch }, offer.state)',
    '',
  ]),
  'a PUT with no deadline': {
    from: 39,
    ...inTransfer('in time', [
      'sidecar/transfer/starter',
      'callAt(Math.min(start.deadlineMs, untilMs), stop)',
      'undefined',
    ]),
  },
};
