/** Java's hash multiplies by this for each character. */
const RADIX = 31;
const FIRST_LETTER = 'A'.charCodeAt(0);
const MIN_LETTERS = 4;

/**
 * The `index`th key to try in a search for one of `shard`. The first suits the hash `explicit`. Under Java's hash they
 * count up by one, so they reach every shard of any count, which decimal digits do not.
 */
export function candidateKey(shard: number, index: number): string {
  const digits = [...index.toString(RADIX).padStart(MIN_LETTERS, '0')];
  return `${shard}/${String.fromCharCode(...digits.map((digit) => FIRST_LETTER + parseInt(digit, RADIX)))}`;
}
