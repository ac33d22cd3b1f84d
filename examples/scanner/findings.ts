import { createHash } from 'node:crypto';
import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { writeDurably } from './durable.js';
import type { Outcome } from './match.js';

interface Stored extends Outcome {
  format: 1;
  key: string;
}

/** Durable when it resolves. The file's name depends on the key alone, so scanning an item twice adds nothing. */
export async function saveOutcome(folder: string, key: Buffer, outcome: Outcome): Promise<void> {
  const path = join(folder, `${createHash('sha256').update(key).digest('hex')}.json`);
  // An earlier attempt may have failed where this one did not.
  if (outcome.lines.length === 0 && !outcome.skip) return rm(path, { force: true });
  const stored: Stored = { format: 1, key: key.toString('hex'), ...outcome };
  await writeDurably(path, JSON.stringify(stored));
}

/** Of the items that matched or were left out, in key order. */
export async function readFindings(folder: string): Promise<(Outcome & { key: Buffer })[]> {
  const findings = [];
  for (const name of await readdir(folder)) {
    if (!name.endsWith('.json')) continue;
    const { key, lines, skip } = JSON.parse(await readFile(join(folder, name), 'utf8')) as Stored;
    findings.push({ key: Buffer.from(key, 'hex'), lines, skip });
  }
  return findings.sort((a, b) => a.key.compare(b.key));
}
