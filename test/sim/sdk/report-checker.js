// The promises of the access log. This file imports nothing.

/** Each time in a line is rounded, and a step can end in the turn after its call. */
const ROUNDING_MS = 1;

/** A logger for a sidecar's `CallReporter`, which checks each line instead of printing it. */
export function checkingLog(world, name) {
  const fail = (line, what) =>
    world.checker.fail('true reports', `${name} logs ${what}: ${JSON.stringify(line)}`);
  function info(line) {
    const { kind, ms, totalMs = ms, waitsMs, status, error, shard, epoch } = line;
    if (status === undefined && error === undefined) fail(line, 'no outcome');
    for (const [step, stepMs] of Object.entries(waitsMs)) {
      world.note(`logged wait: ${step}`);
      if (kind !== 'broadcast' && stepMs > totalMs + ROUNDING_MS)
        fail(line, `a wait for ${step} that outlasts its call`);
    }
    const wasRouted = ['route', 'alarm'].includes(kind) && error === undefined;
    if (wasRouted && (shard === undefined || epoch === undefined)) fail(line, 'an answer from no grant');
  }
  return { child: () => ({ info }) };
}
