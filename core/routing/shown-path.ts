const MAX_SHOWN_LENGTH = 256;
/** A shorter key is no secret, and would be found by chance inside other words. */
const LEAST_EMBEDDED_LENGTH = 8;
const HIDDEN = '{key}';
/** For a path that may have a key, in a place that is not known. */
export const HIDDEN_PATH = '/{path}';

function decoded(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

/** A path for logs and spans. Keys can be secrets, so it has no key, and no query or `;` parameter, which may hold one. */
export function shownPath(url: string, key: string | undefined): string {
  const hasKey = (text: string): boolean =>
    key !== undefined && (text === key || (key.length >= LEAST_EMBEDDED_LENGTH && text.includes(key)));
  const path = url.replace(/[?#].*/s, '').replace(/;[^/]*/g, '');
  const shown = path
    .split('/')
    .map((segment) => (hasKey(segment) || hasKey(decoded(segment)) ? HIDDEN : segment))
    .join('/');
  // A key with slashes in it can span segments.
  return (hasKey(decoded(shown)) ? HIDDEN_PATH : shown).slice(0, MAX_SHOWN_LENGTH);
}
