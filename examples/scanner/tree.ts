import { createReadStream, type Dirent } from 'node:fs';
import { readdir } from 'node:fs/promises';
import type { Skip } from './skipped.js';
import { childKey, isAhead, keyPast, middleOf, pathOf, type Item, type Span } from './source.js';

/** Names are bytes, since they need not be UTF-8. */
export async function entriesOf(folder: Buffer | string): Promise<Dirent<Buffer>[]> {
  const entries = await readdir(folder, { withFileTypes: true, encoding: 'buffer' });
  return entries.sort((a, b) => a.name.compare(b.name));
}

function skipOf(entry: Dirent<Buffer>): Skip | undefined {
  if (entry.isFile()) return undefined;
  return { reason: entry.isSymbolicLink() ? 'link' : 'special' };
}

/** The files of a folder and all below it, in key order. It opens no folder that lies wholly behind the span. */
export function walkTree(root: string, span: Span): AsyncGenerator<Item> {
  const locate = (key: Buffer): Buffer => Buffer.concat([Buffer.from(`${root}/`), pathOf(key)]);

  async function* walk(folder: Buffer, middleAbove: Item['middle']): AsyncGenerator<Item> {
    let entries: Dirent<Buffer>[];
    try {
      entries = await entriesOf(locate(folder));
    } catch (error) {
      if (folder.length === 0) throw error;
      const open = (): never => {
        throw error;
      };
      // The span may begin inside the folder, and then the failure is at its beginning.
      const key = isAhead(folder, span) ? folder : (span.after ?? span.start);
      yield { key, folder, open, middle: middleAbove };
      return;
    }
    const keys = entries.map(({ name }) => childKey(folder, name));
    for (const [index, entry] of entries.entries()) {
      const key = childKey(folder, entry.name);
      // A cut in a folder nearer the root gives more work away, so it is tried first.
      const middle: Item['middle'] = (end) => middleAbove(end) ?? middleOf(keys.slice(index + 1), end);
      if (!entry.isDirectory()) {
        if (isAhead(key, span))
          yield { key, skip: skipOf(entry), open: () => createReadStream(locate(key)), middle };
      } else if (keyPast(key).compare(span.after ?? span.start) > 0) yield* walk(key, middle);
    }
  }
  return walk(Buffer.alloc(0), () => undefined);
}
