/** A codec that writes JSON, and takes CPU time of its process for each use. */
export const codecFor = (process) => ({
  name: 'costly',
  encode(state) {
    process.step('encodes a state');
    if (state.tags instanceof Set) throw new Error('a Set cannot be stored');
    return JSON.stringify(state);
  },
  decode(text) {
    process.step('decodes a state');
    return JSON.parse(text);
  },
});

/** Reads a state as the store has it, with that codec or with none. */
export function parseStored(json) {
  const parsed = JSON.parse(json);
  return typeof parsed === 'string' ? JSON.parse(parsed.slice(parsed.indexOf('{'))) : parsed;
}
