const SURROGATE_ESCAPE = /\\ud[89a-f][0-9a-f]{2}/i;
const UNICODE_ESCAPE = /^\\[pPu]\{/;
const ESCAPE = /\\[pPu]\{|\\[^]/g;
/** Escapes, classes and group names come first, since `^` and `$` are no anchors inside them. */
const ANCHOR = /\\k<[^>]*>|\\[^]|\[(?:\\[^]|[^\]\\])*\]|\(\?<[^=!][^>]*>|[$^]/g;

/** In Unicode mode, unless the pattern makes sense only without it, such as `[\w-.]` or half a surrogate pair. */
export function compilePattern(source: string, ignoreCase = false): RegExp {
  const flags = ignoreCase ? 'i' : '';
  const needsUnicode = source.match(ESCAPE)?.some((escape) => UNICODE_ESCAPE.test(escape));
  if (!needsUnicode) {
    const plain = new RegExp(source, flags);
    if (SURROGATE_ESCAPE.test(source)) return plain;
  }
  // Unicode mode refuses needless escapes, such as \" and \_.
  const strict = source.replace(ESCAPE, (escape) =>
    /^\\[ !"#%&',\-:;<=>@_`~]$/.test(escape) ? `\\x${escape.charCodeAt(1).toString(16)}` : escape,
  );
  try {
    return new RegExp(strict, `${flags}u`);
  } catch (error) {
    if (needsUnicode) throw error;
    return new RegExp(source, flags);
  }
}

/** Whether it spells out a character that the encodings of plain text write in different ways. */
export function namesNonAscii({ source }: RegExp): boolean {
  return /[^\0-\x7f]|\\[pPu]|\\x[89a-f]/i.test(source);
}

/** For a piece of a line: no anchor matches at a cut, and no match ends so near one that `\b` could see it. */
export function patternForPiece(pattern: RegExp, cut: { before: boolean; after: boolean }): RegExp {
  const source = pattern.source.replace(ANCHOR, (token) =>
    (token === '^' && cut.before) || (token === '$' && cut.after) ? '(?:(?!))' : token,
  );
  return new RegExp(cut.after ? `(?:${source})(?=[^]{16})` : source, pattern.flags);
}
