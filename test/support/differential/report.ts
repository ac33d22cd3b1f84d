import { isDeepStrictEqual } from 'node:util';

function show(value) {
  const text = JSON.stringify(value) ?? 'nothing';
  const escaped = text.replace(/[\x7f-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`);
  return escaped.length > 200 ? `${escaped.slice(0, 200)}…` : escaped;
}

/** Two lists, without the items that they start and end with alike. */
function middles(left, right) {
  let [start, end] = [0, 0];
  const shared = Math.min(left.length, right.length);
  while (start < shared && left[start] === right[start]) start++;
  while (start + end < shared && left.at(-1 - end) === right.at(-1 - end)) end++;
  return [left, right].map((list) => list.slice(start, list.length - end));
}

/** One line for each part in which the two differ. */
export function differences(expected, got, path = []) {
  if (isDeepStrictEqual(expected, got)) return [];
  if ([expected, got].every(Array.isArray)) [expected, got] = middles(expected, got);
  else if ([expected, got].every((value) => typeof value === 'object'))
    return Object.keys({ ...expected, ...got }).flatMap((name) =>
      differences(expected[name], got[name], [...path, name]),
    );
  return [`${path.join('.')}: expected ${show(expected)}, got ${show(got)}`];
}

/** What sets a generated message apart. */
export function traitsOf(message) {
  const { version, framing, trailers, interims = [], waitsForContinue, early, cut, flaw } = message;
  return [
    `HTTP/${version}`,
    `framing ${framing}`,
    `written ${message.split}`,
    trailers.length > 0 && 'trailers',
    ...interims.map(({ status }) => `interim ${status}`),
    waitsForContinue !== undefined && (waitsForContinue ? 'waits for 100' : 'does not wait for 100'),
    message.isReadSlowly && 'read slowly',
    early && `early ${early}`,
    cut && `cut in the ${cut.part}`,
    flaw,
  ].filter(Boolean);
}

export function summaryOf({ request, answer }) {
  const rest = (message) => [`${message.body.length} bytes`, ...traitsOf(message)].join(', ');
  return `${request.method} ${show(request.target)} (${rest(request)}) → ${answer.status} (${rest(answer)})`;
}
