// Headers and trailers are lists of [name, value] in latin1, so that each character is one byte of the wire.

export const isNamed = (pattern) => {
  const whole = new RegExp(`^(?:${pattern})$`, 'i');
  return ([name]) => whole.test(name);
};

export const valuesOf = (fields, pattern) => fields.filter(isNamed(pattern)).map(([, value]) => value);

export function without(fields, pattern) {
  const matches = isNamed(pattern);
  return fields.filter((field) => !matches(field));
}

/** The items of a comma-separated header, in lower case. */
export const itemsOf = (fields, name) =>
  valuesOf(fields, name)
    .flatMap((value) => value.split(','))
    .map((item) => item.trim().toLowerCase())
    .filter(Boolean);

export function keepsAlive({ version, headers }) {
  const options = itemsOf(headers, 'connection');
  return !options.includes('close') && (version === '1.1' || options.includes('keep-alive'));
}

export const isBodiless = (method, status) => method === 'HEAD' || status === 204 || status === 304;
