import { invalid } from './errors.js';

/** The fullest batch has under 500. */
const MAX_PARAMETERS = 2000;

export type Parameter = [name: string, value: string];

function decode(text: string): string {
  try {
    return decodeURIComponent(text.replaceAll('+', ' '));
  } catch {
    throw invalid('A parameter is not percent-encoded UTF-8.');
  }
}

/** Reads a query string or a form. URLSearchParams would replace bad bytes in silence, and so change a message. */
export function parseForm(text: string): Parameter[] {
  const pairs = text.split('&', MAX_PARAMETERS + 1);
  if (pairs.length > MAX_PARAMETERS)
    throw invalid(`A request can have at most ${MAX_PARAMETERS} parameters.`);
  return pairs
    .filter((pair) => pair !== '')
    .map((pair) => {
      const at = pair.indexOf('=');
      return at < 0 ? [decode(pair), ''] : [decode(pair.slice(0, at)), decode(pair.slice(at + 1))];
    });
}
