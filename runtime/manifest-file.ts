import { readFileSync } from 'node:fs';
import { parseAllDocuments, type Document, type Tags } from 'yaml';
import { FormatError, messageOf } from '../core/errors.js';
import { fileText } from './file-text.js';

const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** A number is written back as it was typed, so that no digit and no base is lost on the way through. */
function asTyped(tag: Tags[number]): Tags[number] {
  if (typeof tag === 'string' || !/:(int|float)$/.test(tag.tag) || tag.collection) return tag;
  return { ...tag, stringify: (node, ...rest) => node.source ?? tag.stringify?.(node, ...rest) ?? '' };
}

/** Kubernetes reads YAML 1.1, in which `0644` is octal and `yes` is true, but leaves dates and times as text. */
const YAML_OPTIONS = {
  version: '1.1',
  customTags: (tags: Tags): Tags =>
    tags
      .filter((tag) => typeof tag === 'string' || (tag.format !== 'TIME' && !tag.tag.endsWith(':timestamp')))
      .map(asTyped),
} as const;

export interface ManifestObject {
  document: Document;
  /** Where it stands in its document: the items of a List are taken one by one. */
  path: (string | number)[];
  value: { kind?: unknown } | null;
}

function parse(bytes: Buffer): { documents: Document[]; objects: ManifestObject[] } {
  if (bytes.length > MAX_FILE_BYTES) throw new FormatError(`it is over ${MAX_FILE_BYTES} bytes`);
  const lines = fileText(bytes).replace(/\r\n?/g, '\n');
  // Files that were joined together keep a byte-order mark at the start of each.
  const documents: Document[] = [...parseAllDocuments(lines.replace(/^\ufeff/gm, ''), YAML_OPTIONS)];
  const objects = documents.flatMap((document): ManifestObject[] => {
    if (document.errors[0]) throw new FormatError(document.errors[0].message.split(':\n')[0]);
    const value = document.toJS() as { kind?: unknown; items?: ManifestObject['value'][] } | null;
    if (!Array.isArray(value?.items)) return [{ document, path: [], value }];
    return value.items.map((item, index) => ({ document, path: ['items', index], value: item }));
  });
  return { documents, objects };
}

/** Reads Kubernetes objects from YAML or JSON as people save it. Any error names the file; `-` is standard input. */
export function withManifest<T>(file: string, use: (manifest: ReturnType<typeof parse>) => T): T {
  try {
    return use(parse(readFileSync(file === '-' ? 0 : file)));
  } catch (error) {
    throw new FormatError(`${file === '-' ? 'standard input' : file}: ${messageOf(error)}`, { cause: error });
  }
}
