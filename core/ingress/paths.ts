import { Problem } from '../errors.js';
import type { HashName } from '../keys/hash.js';
import { KEY_PLACEHOLDER } from '../resource/ingress-spec.js';
import { percentDecoded } from '../routing/paths.js';
import { ambiguous, asciiDecoded, type KeyReader } from './reader.js';

const BROKEN_ESCAPE = /%(?![0-9a-f]{2})/i;
const DOT_SEGMENT = /[/\\]\.\.?(?:[/\\;]|$)/;
/** Where some servers end a segment and others do not: Python's decode first, URL parsers take `\`, Java's cut at `;`. */
const DISPUTED_END = /[;\\]|%2f/i;
const DISPUTED_END_BUT_SLASH = /[;\\]/;
/** What `new URL(path, base)` takes for a host. */
const AUTHORITY = /^[/\\]{2,}[^/\\]*/;
const PARAMETERS = /;[^/\\]*/g;

const SDK_FOLDERS = ['entities', 'shards'];
/** Under it are the default paths of the sidecar's own calls to its app. */
const HOOK_FOLDER = 'shardset';

/** Throws for a path that apps resolve in different ways, whatever the rules are. */
export function checkPath(path: string): void {
  if (!path.startsWith('/')) throw new Problem('bad_request', "the request's target must be a path");
  if (BROKEN_ESCAPE.test(path)) throw ambiguous('its path has a broken escape');
  if (DOT_SEGMENT.test(asciiDecoded(path))) throw ambiguous('its path has a dot segment');
}

export function pathReader(pattern: string, hash: HashName): KeyReader {
  const expected = pattern.split('/').slice(1);
  // An app that ends the key at the slash of 7%2Fa still matches this rule, and reads a key of the same shard.
  const slashAt = hash === 'explicit' && expected.at(-1) === KEY_PLACEHOLDER ? expected.length - 1 : -1;
  return ({ path }) => {
    const segments = path.slice(1).split('/', expected.length);
    let key = '';
    let isExact = true;
    let end = 0;
    for (const [index, wanted] of expected.entries()) {
      const segment = segments[index] ?? '';
      if (segment === '' && !/[^/]/.test(path.slice(end))) return undefined;
      end += 1 + segment.length;
      const cut = segment.search(index === slashAt ? DISPUTED_END_BUT_SLASH : DISPUTED_END);
      const text = cut < 0 ? segment : segment.slice(0, cut);
      if (text === '' && cut < 0) throw ambiguous('its path has an empty segment');
      if (wanted === KEY_PLACEHOLDER) key = text;
      else if (wanted !== '*' && text !== '' && text !== wanted) {
        // Some ignore case, as Express does, and some decode first, as Express does not.
        if (asciiDecoded(text).toLowerCase() !== wanted.toLowerCase()) return undefined;
        isExact = false;
      }
      if (cut >= 0) throw ambiguous('a segment of its path has a semicolon, a backslash or an encoded slash');
    }
    return { key: percentDecoded("the path's key", key), isExact };
  };
}

/** A proxy behind the sidecar may decode a path before the app does, and URL parsers drop tabs and line breaks. */
function flattened(path: string): string {
  return asciiDecoded(asciiDecoded(path))
    .replace(/[\t\n\r]/g, '')
    .toLowerCase();
}

function segmentsOf(path: string): string[] {
  const segments: string[] = [];
  for (const text of flattened(path).replace(PARAMETERS, '').split(/[/\\]/)) {
    const segment = text.replace(/[^!-\xff]/g, ' ').trim();
    if (segment === '..') segments.pop();
    else if (segment !== '' && segment !== '.') segments.push(segment);
  }
  return segments;
}

/** The segments that lenient servers could see, whichever of their steps come before the decoding. */
function readingsOf(path: string): string[][] {
  const texts = [path, asciiDecoded(path).replace(/[\t\n\r]/g, ''), flattened(path)]
    .flatMap((text) => [text, text.replace(/[?#].*/s, '')])
    .flatMap((text) => [text, text.replace(AUTHORITY, '')])
    .flatMap((text) => [text, text.replace(PARAMETERS, '')]);
  return [...new Set(texts)].map(segmentsOf);
}

function startsWith(segments: string[], prefix: string[]): boolean {
  return prefix.every((text, at) => text === segments[at]);
}

/** Returns the test for the paths at which an app trusts its caller to be the sidecar or the SDK. */
export function reservedPaths(hooks: {
  endPath: string;
  statePath: string | undefined;
  allowSdkPaths: boolean | undefined;
}): (path: string) => boolean {
  const end = segmentsOf(hooks.endPath.replace(/[?#].*/, ''));
  const folders = [HOOK_FOLDER, ...(hooks.allowSdkPaths ? [] : SDK_FOLDERS), hooks.statePath ?? []]
    .flat()
    .map(segmentsOf);
  const firstSegments = [end, ...folders].map(([first = '']) => first);
  const isReserved = (segments: string[]): boolean =>
    folders.some((folder) => segments.length > folder.length && startsWith(segments, folder)) ||
    (segments.length === end.length && startsWith(segments, end));
  return (path) => {
    // Nearly every path is cleared by this alone.
    const text = flattened(path);
    return firstSegments.some((first) => text.includes(first)) && readingsOf(path).some(isReserved);
  };
}
