/**
 * Judges a queue from outside. `sends` has `{group, dueAt}` by body, where bodies count up in the order of their
 * group's sends. `deliveries` are in order of arrival. One whose consumer `abandons` it was never deleted.
 */
export function violationsIn(sends, deliveries, visibilityMs) {
  const violations = [];
  const [byId, idsByBody, consumed] = [new Map(), new Map(), new Set()];
  /** By group: the bodies that have not been consumed, in order. */
  const waiting = new Map();
  for (const [body, { group }] of sends)
    if (group) waiting.set(group, (waiting.get(group) ?? new Set()).add(body));

  for (const delivery of deliveries) {
    const { id, body, askedAt, gotAt, abandons } = delivery;
    const { group, dueAt } = sends.get(body) ?? {};
    if (dueAt === undefined) violations.push(`${body} was never sent`);
    if (gotAt < dueAt) violations.push(`${body} came before it was due`);
    // The first began no sooner than it was asked for, and the second no later than it arrived.
    for (const other of byId.get(id) ?? [])
      if (gotAt < other.askedAt + visibilityMs && other.gotAt < askedAt + visibilityMs)
        violations.push(`${body} was held twice`);
    byId.set(id, [...(byId.get(id) ?? []), delivery]);
    if (group && (idsByBody.get(body) ?? id) !== id) violations.push(`${body} was not deduplicated`);
    idsByBody.set(body, id);
    if (abandons || consumed.has(body)) continue;
    consumed.add(body);
    if (group && waiting.get(group).values().next().value !== body)
      violations.push(`${body} overtook its group`);
    waiting.get(group)?.delete(body);
  }
  for (const body of sends.keys()) if (!consumed.has(body)) violations.push(`${body} was lost`);
  return violations;
}
