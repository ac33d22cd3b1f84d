import { Random } from '../../sim/random.js';
import {
  FILE_NAMES,
  HUGE,
  insert,
  METHODS,
  REASONS,
  someBody,
  someHeaders,
  someTarget,
  someTrailers,
  spelled,
  STATUSES,
  times,
} from './contents.js';
import { isBodiless, keepsAlive, without } from './fields.js';
import { SPLITS } from './writer.js';

const FRAMING = 'content-length|transfer-encoding';
const framedBy = (message, ...fields) =>
  (message.headers = [...without(message.headers, FRAMING), ...fields]);

/** Each spoils a head, of a request or of an answer. */
const FLAWS = {
  'a space in a name': ({ headers }) => headers.push(['Bad Name', '1']),
  'a control byte in a value': ({ headers }) => headers.push(['X-Bad', 'a\x00b']),
  'two lengths': (message) => framedBy(message, ['Content-Length', '1'], ['Content-Length', '2']),
  'a length that is no number': (message) => framedBy(message, ['Content-Length', '-1']),
  'a length and chunks': (message) =>
    framedBy(message, ['Content-Length', '5'], ['Transfer-Encoding', 'chunked']),
  'another coding': (message) => {
    framedBy(message, ['Transfer-Encoding', 'gzip, chunked']);
    message.framing = 'chunked';
  },
  'a bad version': (message) => (message.version = '1.x'),
};
const REQUEST_FLAWS = {
  ...FLAWS,
  'a target that is not ASCII': (request) => (request.target += '\xc3\xa9'),
  'an unknown method': (request) => (request.method = 'BREW'),
};

/** What requests and answers have in common. */
function someMessage(random, version, framing, body = someBody(random)) {
  const headers = someHeaders(random);
  const add = (name, value, ...next) => insert(random, headers, [spelled(random, name), value], ...next);
  const options = [];
  if (random.chance(version === '1.0' ? 0.5 : 0.2)) options.push(random.pick(['keep-alive', 'Keep-Alive']));
  else if (random.chance(0.1)) options.push(random.pick(['close', 'Close']));
  if (random.chance(0.1)) {
    options.push('x-HOP');
    add('X-Hop', '1');
  }
  if (options.length > 0) add('Connection', options.join(', '));

  const trailers = framing === 'chunked' && random.chance(0.5) ? someTrailers(random) : [];
  if (random.chance(trailers.length > 0 ? 0.7 : 0.03)) add('Trailer', trailers[0]?.[0] ?? 'X-Sum');
  if (framing === 'chunked') add('Transfer-Encoding', spelled(random, 'chunked'));
  if (framing === 'length') {
    // This order is Flask's, and Node changes the name's bytes when it writes it.
    const download = ['Content-Disposition', `attachment; filename="${random.pick(FILE_NAMES)}"`];
    const length = `${random.chance(0.05) ? '00' : ''}${body.length}`;
    add('Content-Length', length, ...(random.chance(0.25) ? [download] : []));
  }
  const writes = { split: random.pick(Object.keys(SPLITS)), seed: random.integer(1, 1e9) };
  return { version, headers, framing, body, trailers, ...writes, isReadSlowly: random.chance(0.15) };
}

function someRequest(random) {
  const method = random.pick(METHODS);
  const version = random.chance(0.12) ? '1.0' : '1.1';
  const hasBody = random.chance(method.startsWith('P') ? 0.9 : 0.15);
  const framing = !hasBody ? 'none' : version === '1.1' && random.chance(0.45) ? 'chunked' : 'length';
  const message = someMessage(random, version, framing, hasBody ? undefined : Buffer.alloc(0));
  const request = { method, target: someTarget(random), ...message };
  const add = (name, value) => insert(random, request.headers, [spelled(random, name), value]);

  if (random.chance(version === '1.0' ? 0.5 : 0.97)) add('Host', random.pick(['app.test', 'App.Test:80']));
  if (random.chance(0.12)) add('TE', random.pick(['trailers', 'gzip', 'gzip;q=0.5, trailers']));
  if (random.chance(0.06)) add('X-Forwarded-Prefix', '/outer');
  if (version === '1.1' && request.body.length > 0 && random.chance(0.2)) {
    add('Expect', random.pick(['100-continue', '100-Continue']));
    request.waitsForContinue = random.chance(0.75);
  }
  return request;
}

function someInterim(random) {
  if (random.chance(0.3)) return { status: 102, reason: 'Processing', headers: [] };
  const links = times(random.integer(1, 2), (n) => [spelled(random, 'Link'), `</\xe9${n}.css>; rel=preload`]);
  return { status: 103, reason: random.pick(['Early Hints', 'Hints']), headers: [...links, ['X-A', '']] };
}

function someAnswer(random) {
  const version = random.chance(0.12) ? '1.0' : '1.1';
  const framing = random.pick([
    'length',
    'length',
    'close',
    ...(version === '1.1' ? ['chunked', 'chunked'] : []),
  ]);
  const isHuge = random.chance(0.01);
  const message = someMessage(random, version, framing, isHuge ? someBody(random, HUGE) : undefined);
  return {
    ...message,
    status: random.pick(STATUSES),
    reason: random.pick(REASONS),
    interims: times(version === '1.1' && random.chance(0.15) ? random.integer(1, 3) : 0, () =>
      someInterim(random),
    ),
    isReadSlowly: isHuge || message.isReadSlowly,
  };
}

function spoil(random, message, flaws) {
  message.flaw = random.pick(Object.keys(flaws));
  // Its reader stops at the flaw, and a long body behind that would end in a reset, even in a direct call.
  Object.assign(message, { body: Buffer.from('x'), framing: 'length', split: 'whole' });
  framedBy(message, ['Content-Length', '1']);
  flaws[message.flaw](message);
}

/** At most one thing goes wrong in an exchange, so that its direct outcome does not hang on a race. */
function addMishap(random, { request, answer }) {
  const hasAnswerBody = !isBodiless(request.method, answer.status);
  const mishap = random.pick(['early', 'early', 'request cut', 'answer cut', 'answer cut', 'flaw']);
  const share = random.fraction();
  if (mishap === 'early' && request.body.length > 0) {
    const mayGoOn = keepsAlive(request) && keepsAlive(answer) && answer.framing !== 'close';
    answer.early = mayGoOn && !request.waitsForContinue && random.chance(0.6) ? 'and reads on' : 'and closes';
    if (answer.early === 'and closes')
      answer.headers = [...without(answer.headers, 'connection'), ['Connection', 'close']];
  } else if (mishap === 'request cut') {
    request.cut = { part: request.body.length > 0 && random.chance(0.8) ? 'body' : 'head', share };
  } else if (mishap === 'answer cut') {
    // A body that lasts until the close cannot be told from one that was cut.
    const isDelimited =
      answer.framing === 'length' || (answer.framing === 'chunked' && request.version === '1.1');
    if (hasAnswerBody && isDelimited && answer.body.length > 0) answer.cut = { part: 'body', share };
    else answer.cut = { part: 'head', share: random.pick([0, share]) };
  } else if (mishap === 'flaw') {
    if (hasAnswerBody && request.version === '1.1' && random.chance(0.5)) spoil(random, answer, FLAWS);
    else spoil(random, request, REQUEST_FLAWS);
  }
}

/** The exchanges that a caller makes in turn, on one connection for as long as that stays open. */
export function conversation(seed) {
  const random = new Random(seed);
  return times(random.integer(1, 4), () => {
    const exchange = {
      key: random.pick(['k', 'alice', '%6b', 'a%2fb', 'zo%C3%AB', 'a+b:c@d', '..']),
      request: someRequest(random),
      answer: someAnswer(random),
    };
    if (random.chance(0.35)) addMishap(random, exchange);
    return exchange;
  });
}
