import { Random } from '../../sim/random.js';

// What the generated messages are filled with.

const utf8 = (text) => Buffer.from(text).toString('latin1');

export const METHODS = 'GET GET GET HEAD POST POST POST PUT PATCH DELETE OPTIONS PROPFIND'.split(' ');
export const STATUSES = [200, 200, 200, 200, 201, 204, 206, 299, 304, 308, 401, 404, 413, 421, 500, 503, 999];
export const REASONS = ['OK', 'OK', '', 'Not What You  Think', 'Tr\xe8s bien', utf8('好'), 'a\tb', '200'];
export const FILE_NAMES = ['r\xe9sum\xe9.pdf', utf8('résumé.pdf'), utf8('履歴書.pdf')];
export const FORGED = 'forged';

const SEGMENTS = [
  'items',
  'a',
  '',
  '.',
  '..',
  '%2F',
  '%2e%2E',
  '%ff',
  '%',
  ';p=1',
  '*',
  '@:',
  '{x}|^',
  'a\\b',
];
const QUERIES = ['', '', '', '?', '?a=1&a=2', '??/..', '?%zz', '?q=a+b%20c', '?u=http://h/v1/', '?[]="<>"'];
const NAMES = [
  ...'Accept Accept-Encoding Authorization Cache-Control Content-Type Content-Encoding Cookie Date'.split(
    ' ',
  ),
  ...'ETag Location Server Set-Cookie Set-Cookie User-Agent Vary Via X-Forwarded-For X-A X-A X_A'.split(' '),
  ...['__proto__', 'constructor', '0', "!#$%&'*+-.^_`|~", 'Content-Length-Hint', 'X-Shardset-Key'],
];
const VALUES = [
  ...['', '', '1', 'a, b', 'a=1; b=2', 'a \t b', '"q\\"x"', ':', 'close', 'Tue, 15 Nov 1994 08:12:31 GMT'],
  ...['caf\xe9', '\xa0edge\xa0', '\x80\x85\xff', utf8('é🙂'), utf8('voilà')],
];
const HOP_HEADERS = [
  ['Keep-Alive', 'timeout=77'],
  ['Proxy-Connection', 'keep-alive'],
  ['Proxy-Authenticate', 'Basic'],
  ['Proxy-Authorization', 'Basic eDp5'],
  ['Upgrade', 'other/1'],
  ...['Shard', 'Error', 'Replayed', 'Admitted-Token', 'Other'].map((name) => [`Shardset-${name}`, FORGED]),
];

const [KIB, MIB] = [1024, 1024 * 1024];
export const SIZE_BORDERS = [4 * KIB, 64 * KIB, 128 * KIB, MIB];
/** More than the kernel buffers, so that a slow reader holds the writer up. */
export const HUGE = 6 * MIB;

/** Noise, with bits of HTTP in it for a parser that has lost its place. */
const NOISE = (() => {
  const random = new Random(0);
  const block = Buffer.from(Array.from({ length: 100_003 }, () => random.integer(0, 255)));
  for (let at = 0; at < 100_000; at += 500)
    block.write(random.pick(['\r\n0\r\n\r\n', 'HTTP/1.1 200 OK\r\n\r\n', 'GET / HTTP/1.1\r\n\r\n']), at);
  return Buffer.alloc(HUGE + 1000, block);
})();

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

export function spelled(random, name) {
  const mixed = [...name].map((letter) => (random.chance(0.5) ? letter.toUpperCase() : letter)).join('');
  return random.pick([name, name, name.toLowerCase(), name.toUpperCase(), mixed]);
}

export function someTarget(random) {
  const path = times(random.integer(0, 4), () => random.pick(SEGMENTS)).join('/');
  const rare = [`?${'q'.repeat(2000)}`, '#part'];
  return `/${path}${random.pick(random.chance(0.1) ? rare : QUERIES)}`;
}

export function someBody(random, size = someSize(random)) {
  const start = random.integer(0, 1000);
  return NOISE.subarray(start, start + size);
}

function someSize(random) {
  if (random.chance(0.6)) return random.pick([0, 1, 2, random.integer(3, 3000), random.integer(3, 3000)]);
  return random.pick([...SIZE_BORDERS, ...SIZE_BORDERS.slice(0, 2)]) + random.integer(-1, 1);
}

const someField = (random) => [
  spelled(random, random.pick(NAMES)),
  random.pick(VALUES) + random.pick(['', '', '', ' \t']),
  random.pick([' ', ' ', ' ', '', '\t  ']),
];

/** At most 27 KiB, which leaves room under the limit of a head for the rest. */
export function someHeaders(random) {
  const headers = times(random.integer(0, 8), () => someField(random));
  if (random.chance(0.06))
    headers.push(...times(random.pick([40, 150, 1100]), (n) => [`h${n}`, `${n % 10}`]));
  else if (random.chance(0.07)) headers.push(['X-Long', 'l\xe9'.repeat(random.pick([2048, 8200, 13_000]))]);
  while (random.chance(0.25)) {
    const [name, value] = random.pick(HOP_HEADERS);
    insert(random, headers, [spelled(random, name), value]);
  }
  return headers;
}

export function someTrailers(random) {
  const names = ['X-Sum', 'X-Sum', 'Server-Timing', 'grpc-status', '__proto__'];
  const trailers = times(random.integer(1, 3), () => [
    spelled(random, random.pick(names)),
    random.pick(VALUES),
  ]);
  if (random.chance(0.1)) trailers.push(['Shardset-Error', FORGED]);
  return trailers;
}

/** Puts the fields in together, at some place. */
export function insert(random, headers, ...fields) {
  headers.splice(random.integer(0, headers.length), 0, ...fields);
}
