import { createReadStream, type Dirent } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { childKey, isAhead, keyPast, middleOf, pathOf, type Item, type Span } from './source.js';

/** Names are bytes, since they need not be UTF-8. Links, pipes and devices are left out. */
export async function entriesOf(folder: Buffer | string): Promise<Dirent<Buffer>[]> {
  const entries = await readdir(folder, { withFileTypes: true, encoding: 'buffer' });
  return entries
    .filter((entry) => entry.isFile() || entry.isDirectory())
    .sort((a, b) => a.name.compare(b.name));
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
    for (const [index, key] of keys.entries()) {
      // The higher up a cut is, the more it gives away.
      const middle: Item['middle'] = (end) => middleAbove(end) ?? middleOf(keys.slice(index + 1), end);
      if (!entries[index]?.isDirectory()) {
        if (isAhead(key, span)) yield { key, open: () => createReadStream(locate(key)), middle };
      } else if (keyPast(key).compare(span.after ?? span.start) > 0) yield* walk(key, middle);
    }
  }
  return walk(Buffer.alloc(0), () => undefined);
}
