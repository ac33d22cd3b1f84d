// Ends the process groups named on its input ("+PID" adds one, "-PID" removes it) once that input closes,
// which happens however `shardset dev` ends, SIGKILL included.
import { createInterface } from 'node:readline';

const groups = new Set<number>();
for await (const line of createInterface({ input: process.stdin })) {
  if (line.startsWith('+')) groups.add(Number(line));
  else groups.delete(-Number(line));
}
for (const group of groups) {
  try {
    process.kill(-group, 'SIGKILL');
  } catch {
    // It has ended already.
  }
}
