const PALETTE = ['#4e79a7', '#f28e2b', '#59a14f', '#b07aa1', '#76b7b2', '#edc948', '#9c755f', '#ff9da7'];

/** A pod keeps its colour for as long as it is shown. */
const slots = new Map<string, number>();

export function assignColours(pods: readonly string[]): void {
  const shown = new Set(pods);
  for (const pod of slots.keys()) if (!shown.has(pod)) slots.delete(pod);
  const taken = new Set(slots.values());
  let free = 0;
  for (const pod of pods.filter((name) => !slots.has(name))) {
    while (taken.has(free)) free++;
    slots.set(pod, free++);
  }
}

export function colourOf(pod: string): string {
  const slot = slots.get(pod) ?? 0;
  return PALETTE[slot] ?? `hsl(${(slot * 137.5) % 360} 55% ${42 + (slot % 3) * 12}%)`;
}

/** `share` is of the highest load. */
export function heatOf(share: number): string {
  return `color-mix(in oklab, var(--hot) ${Math.round(share * 100)}%, var(--cool))`;
}
