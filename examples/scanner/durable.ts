import { randomUUID } from 'node:crypto';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';

async function sync(path: string, flags: string, content?: string | Buffer): Promise<void> {
  const file = await open(path, flags);
  try {
    if (content !== undefined) await file.writeFile(content);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** A new folder survives a power cut only once its parent is synced. */
export async function makeFolder(folder: string): Promise<void> {
  const first = await mkdir(resolve(folder), { recursive: true });
  if (first === undefined) return;
  for (let made = resolve(folder); made.length >= first.length; made = dirname(made))
    await sync(dirname(made), 'r');
}

/** Replaces the file in one step, and resolves once that would survive a power cut. */
export async function writeDurably(path: string, content: string | Buffer): Promise<void> {
  const folder = dirname(path);
  const draft = join(folder, `${randomUUID()}.tmp`);
  await makeFolder(folder);
  try {
    await sync(draft, 'wx', content);
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await sync(folder, 'r');
}
