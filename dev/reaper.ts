// Cleans up once its input closes, which happens however `shardset dev` ends, SIGKILL included. Each line
// is JSON: a process group to end, its negative once it has ended, or a folder to remove.
import { rmSync } from 'node:fs';
import { createInterface } from 'node:readline';

const groups = new Set<number>();
const folders: string[] = [];
for await (const line of createInterface({ input: process.stdin })) {
  const item = JSON.parse(line) as number | string;
  if (typeof item === 'string') folders.push(item);
  else if (item > 0) groups.add(item);
  else groups.delete(-item);
}
for (const group of groups) {
  try {
    process.kill(-group, 'SIGKILL');
  } catch {
    // It has ended already.
  }
}
for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
