import { createHash, randomUUID } from 'node:crypto';
import { mkdir, open, readdir, readFile, rename } from 'node:fs/promises';
import { join } from 'node:path';

interface Stored {
  format: 1;
  key: string;
  lines: number[];
}

async function synced(path: string, flags: string, text?: string): Promise<void> {
  const file = await open(path, flags);
  try {
    if (text !== undefined) await file.writeFile(text);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** Durable when it resolves. The name depends on the key alone, so a replay or a zombie adds nothing. */
export async function saveFindings(folder: string, key: Buffer, lines: number[]): Promise<void> {
  const stored: Stored = { format: 1, key: key.toString('hex'), lines };
  const draft = join(folder, `${randomUUID()}.tmp`);
  await mkdir(folder, { recursive: true });
  await synced(draft, 'wx', JSON.stringify(stored));
  await rename(draft, join(folder, `${createHash('sha256').update(key).digest('hex')}.json`));
  await synced(folder, 'r');
}

/** In key order. */
export async function readFindings(folder: string): Promise<{ key: Buffer; lines: number[] }[]> {
  const findings = [];
  for (const name of await readdir(folder)) {
    if (!name.endsWith('.json')) continue;
    const { key, lines } = JSON.parse(await readFile(join(folder, name), 'utf8')) as Stored;
    findings.push({ key: Buffer.from(key, 'hex'), lines });
  }
  return findings.sort((a, b) => a.key.compare(b.key));
}
