/** What differs from run to run. */
const WILDCARDS = [
  // How many of these kubectl prints depends on how soon the pods start.
  [/^Waiting for deployment .*\n/gm, ''],
  [/^NAME +READY/gm, 'NAME READY'],
  [/^votes-\w+-\w{5}( +2\/2 +Running +0 +)\w+$/gm, 'POD$1AGE'],
  // Which shards a pod gets, and which pod gets the odd one, depends on the order in which they join.
  [/\b[ABC]{64}\b/g, 'MAP'],
  [/^( {2}[ABC] {2}votes-\d {2})2[12]/gm, '$1SHARE'],
];

/**
 * Makes a function that masks what varies in one run's output. Each key's owners are numbered as they appear,
 * so two runs match only if a key keeps its owner, and changes it, at the same responses.
 */
export function outputMask() {
  const owners = new Map();
  const numberOwner = (_, start, key, pod) => {
    const pods = [...new Set([...(owners.get(key) ?? []), pod])];
    owners.set(key, pods);
    return `${start}OWNER ${pods.indexOf(pod) + 1}`;
  };
  return (output) =>
    WILDCARDS.reduce((text, [pattern, mask]) => text.replace(pattern, mask), output).replace(
      /("key":"(\w+)".*"pod":")(votes-[\w-]+)/g,
      numberOwner,
    );
}
