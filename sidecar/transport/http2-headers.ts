import type { OutgoingHttpHeaders } from 'node:http2';
import type { RawHeaders } from '../../core/http/headers.js';

/** Node's own default is 128, and the size of a head is bounded anyway. */
export const MAX_HEADER_PAIRS = 2048;
/** In MB. Past it Node refuses a connection's new streams, and the port sheds stalled ones well before. */
export const MAX_SESSION_MEMORY = 256;
/** Large, since each stream's own window already holds its sender back. */
export const CONNECTION_WINDOW_BYTES = 16 * 1024 * 1024;

/** As HTTP/1.1 has them: with a Host, one Cookie, and no pseudo-headers. */
export function fromHttp2(raw: RawHeaders): RawHeaders {
  const headers: RawHeaders = [];
  let cookieAt = -1;
  let hasHost = false;
  for (let index = 0; index < raw.length; index += 2) {
    const given = raw[index] ?? '';
    const name = given === ':authority' ? 'host' : given;
    const value = raw[index + 1] ?? '';
    if (name.startsWith(':') || (name === 'host' && hasHost)) continue;
    hasHost ||= name === 'host';
    if (name !== 'cookie') headers.push(name, value);
    else if (cookieAt < 0) cookieAt = headers.push(name, value) - 1;
    else headers[cookieAt] += `; ${value}`;
  }
  return headers;
}

function objectOf(raw: RawHeaders, joinsRepeats: boolean): OutgoingHttpHeaders {
  const headers = Object.create(null) as Record<string, string | string[]>;
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index]?.toLowerCase() ?? '';
    const [earlier, value] = [headers[name], raw[index + 1] ?? ''];
    if (name === 'http2-settings') continue;
    // Node takes TE only as one `trailers`, which is all that is passed on of it.
    if (earlier === undefined || name === 'te') headers[name] = value;
    else if (joinsRepeats && name !== 'set-cookie') headers[name] = [earlier, value].flat().join(', ');
    else headers[name] = [earlier, value].flat();
  }
  return headers;
}

/** Node will not send some headers twice, though HTTP allows it. Then repeats go as one list. */
export function withHttp2Headers<T>(raw: RawHeaders, send: (headers: OutgoingHttpHeaders) => T): T {
  try {
    return send(objectOf(raw, false));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ERR_HTTP2_HEADER_SINGLE_VALUE') throw error;
    return send(objectOf(raw, true));
  }
}
