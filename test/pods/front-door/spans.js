/** The spans that began while another pod's was open. */
export function overlapsIn(spans) {
  const busyUntilMs = new Map();
  return spans
    .toSorted((a, b) => a.fromMs - b.fromMs)
    .filter(({ pod, fromMs, toMs }) => {
      busyUntilMs.set(pod, Math.max(toMs, busyUntilMs.get(pod) ?? 0));
      return [...busyUntilMs].some(([other, untilMs]) => other !== pod && untilMs > fromMs);
    });
}
