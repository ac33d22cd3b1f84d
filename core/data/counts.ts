/** Changes a key's count. A key whose count falls to zero is dropped, so that the map holds only what is in use. */
export function addToCount<K>(counts: Map<K, number>, key: K, change: number): void {
  const count = (counts.get(key) ?? 0) + change;
  if (count > 0) counts.set(key, count);
  else counts.delete(key);
}
