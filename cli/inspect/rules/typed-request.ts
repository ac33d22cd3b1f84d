import { FormatError } from '../../../core/errors.js';
import { headerValue, type RawHeaders } from '../../../core/http/headers.js';

/** Not `new URL`, which would resolve the very dot segments that the door refuses. */
const URL_PARTS = /^(?:[a-z][a-z0-9+.-]*:\/\/(?:[^/?#]*@)?([^/?#]+)|(?=\/))([^#]*)/i;
const HEADER_LINE = /^([\w!#$%&'*+.^`|~-]+):(.*)$/;

/** The request that a client would send for a URL and header lines that someone has typed. */
export function requestFor(url: string, lines: string[]): { target: string; headers: RawHeaders } {
  const [, host, rest] = URL_PARTS.exec(url) ?? [];
  if (rest === undefined) throw new FormatError('--url must start with a scheme, such as http://, or with /');
  const headers = lines.flatMap((line) => {
    const [, name, value = ''] = HEADER_LINE.exec(line) ?? [];
    if (name === undefined) throw new FormatError("--header must have the form 'Name: value'");
    return [name, Buffer.from(value.trim()).toString('latin1')];
  });
  if (host !== undefined && headerValue(headers, 'host') === undefined) headers.push('Host', host);
  const encoded = rest.replace(/[^!-~]+/g, (text) => encodeURIComponent(text));
  return { target: encoded.startsWith('/') ? encoded : `/${encoded}`, headers };
}
