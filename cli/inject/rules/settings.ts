import { FormatError } from '../../../core/errors.js';
import { API_GROUP } from '../../../core/kube/names.js';
import { celText, toCel, type Variables } from './cel.js';
import { amountOf } from '../../../core/kube/quantity.js';

/** As a limit: the sidecar is to have none. */
export const NONE = 'none';

interface Setting {
  meaning: string;
  /** JavaScript and CEL must read it alike. */
  pattern: RegExp;
  range?: [least: number, most: number];
  expected: string;
}

const CPU = '[0-9]{1,7}m|[0-9]{1,4}|[0-9]{0,4}[.][0-9]{1,3}';
const MEMORY = '[0-9]{1,13}([.][0-9]{1,9})?([KMGT]i|[kMGT]|[eE][0-9])?';
const oneOf = (...forms: string[]): RegExp => new RegExp(`^(${forms.join('|')})$`);
const wholeNumber = (least: number, most: number): Omit<Setting, 'meaning'> => ({
  pattern: oneOf('[1-9][0-9]{0,4}'),
  range: [least, most],
  expected: `a whole number from ${least} to ${most}`,
});
// The sidecar is not root, so it may be unable to listen below 1024.
const PORT = wholeNumber(1024, 65_535);

/** What a pod chooses by an annotation under `shardset.dev/`, and `shardset inject` by a flag, of the same name. */
export const SETTINGS = {
  image: { meaning: "the sidecar's image", pattern: /^\w[\w./:@-]*$/, expected: 'an image name' },
  'cpu-request': {
    meaning: "the sidecar's CPU request",
    pattern: oneOf(CPU),
    expected: 'an amount of CPU, such as 250m or 1.5',
  },
  'cpu-limit': {
    meaning: 'its CPU limit, or none',
    pattern: oneOf(CPU, NONE),
    range: [0.001, 9999],
    expected: 'an amount of CPU above 0, such as 250m or 1.5, or none',
  },
  'memory-request': {
    meaning: 'its memory request',
    pattern: oneOf(MEMORY),
    expected: 'an amount of memory, such as 256Mi or 1Gi',
  },
  'memory-limit': {
    meaning: 'its memory limit, or none',
    pattern: oneOf(MEMORY, NONE),
    expected: 'an amount of memory, such as 256Mi or 1Gi, or none',
  },
  'heap-mib': { meaning: 'the cap on its heap, in MiB', ...wholeNumber(48, 65_536) },
  port: { meaning: "the port of the app's API, on 127.0.0.1", ...PORT },
  'peer-port': { meaning: 'the port for peers, probes and metrics', ...PORT },
  'ingress-port': { meaning: 'the port of the front door, for a set with spec.ingress', ...PORT },
  mesh: {
    meaning: "the pod's service mesh: istio, linkerd or none",
    pattern: oneOf('istio', 'linkerd', NONE),
    expected: 'istio, linkerd or none',
  },
} satisfies Record<string, Setting>;

export type SettingName = keyof typeof SETTINGS;
export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[];

/** Each setting as the user gave it, or empty if they did not. */
export type Asked = Record<SettingName, string>;

export const annotationOf = (name: SettingName): string => `${API_GROUP}/${name}`;

export function isAllowed(name: SettingName, text: string): boolean {
  const { pattern, range }: Setting = SETTINGS[name];
  if (!pattern.test(text)) return false;
  return !range || text === NONE || (amountOf(text) >= range[0] && amountOf(text) <= range[1]);
}

const badValue = (name: SettingName, text: string): string =>
  `the annotation ${annotationOf(name)} is "${text}", but must be ${SETTINGS[name].expected}`;

/** A pod's annotation wins over a flag, as it does over the chart's values. */
export function askedSettings(annotations: Record<string, string>, flags: Partial<Asked>): Asked {
  const entries = SETTING_NAMES.map((name) => {
    const text = annotations[annotationOf(name)];
    if (text && !isAllowed(name, text)) throw new FormatError(badValue(name, text));
    return [name, text || flags[name] || ''];
  });
  return Object.fromEntries(entries) as Asked;
}

// The same for the admission policy.

export const asked = (name: SettingName): string => `variables.asked["${name}"]`;

export const SETTING_VARIABLES: Variables = {
  annotations: 'object.metadata.?annotations.orValue({})',
  asked: `${JSON.stringify(SETTING_NAMES)}.transformMapEntry(index, name, {name: string(variables.annotations[?("${API_GROUP}/" + name)].orValue(""))})`,
};

export const SETTING_PROBLEMS = SETTING_NAMES.map((name) => {
  const { pattern, range }: Setting = SETTINGS[name];
  const text = asked(name);
  const checks = [`${text}.matches(${toCel(pattern.source)})`];
  if (range) {
    const [least, most] = range.map((bound) => `quantity(${text}).compareTo(quantity("${bound}"))`);
    checks.push(`(${text} == "${NONE}" || ${least} >= 0 && ${most} <= 0)`);
  }
  return [
    `${text} != "" && !(${checks.join(' && ')})`,
    celText((value) => badValue(name, value), text),
  ] as const;
});
