import { readFileSync } from 'node:fs';
import { Value } from '@sinclair/typebox/value';
import { parseAllDocuments } from 'yaml';
import { FormatError, messageOf } from '../core/errors.js';
import { DNS_LABEL, GROUP_VERSION, SET_NAME, type ObjectRef } from '../core/names.js';
import type { Labels, ShardSetObject } from '../core/objects.js';
import { meetsAll, requirementsOf, type Selector } from '../core/resource/selector.js';
import { parseSpec, Spec } from '../core/resource/spec.js';

export interface SetManifest {
  metadata: ObjectRef;
  spec: Spec;
}

function encodingOf([first, second]: Buffer): string {
  // YAML starts with a byte-order mark or an ASCII character, so two bytes tell.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}

function objectsIn(bytes: Buffer): Partial<ShardSetObject>[] {
  const encoding = encodingOf(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (error) {
    throw new FormatError(`it is not valid ${encoding.toUpperCase()}; save it as UTF-8`, { cause: error });
  }
  return parseAllDocuments(text.replace(/\r\n?/g, '\n')).flatMap((document) => {
    if (document.errors[0]) throw new FormatError(document.errors[0].message.split(':\n')[0]);
    const object = (document.toJS() ?? {}) as Partial<ShardSetObject> & { items?: Partial<ShardSetObject>[] };
    return Array.isArray(object.items) ? object.items : [object];
  });
}

function parseManifest(bytes: Buffer): SetManifest {
  const sets = objectsIn(bytes).filter((object) => object?.kind === 'ShardSet');
  const [set] = sets;
  if (!set || sets.length > 1)
    throw new FormatError(`expected one object with "kind: ShardSet", found ${sets.length}`);
  if (set.apiVersion !== GROUP_VERSION) throw new FormatError(`apiVersion: expected ${GROUP_VERSION}`);
  const { name, namespace = 'default' } = set.metadata ?? {};
  if (typeof name !== 'string' || !SET_NAME.test(name))
    throw new FormatError('metadata.name: expected a DNS name of up to 63 characters');
  if (typeof namespace !== 'string' || !DNS_LABEL.test(namespace))
    throw new FormatError('metadata.namespace: expected a DNS label');
  const spec = parseSpec(set.spec);
  const [unknown] = Value.Diff(spec, Value.Clean(Spec, structuredClone(spec)));
  if (unknown) throw new FormatError(`spec${unknown.path.replaceAll('/', '.')}: unknown field`);
  return { metadata: { name, namespace }, spec };
}

/** Reads the one ShardSet in a YAML or JSON file, which may hold other objects too. */
export function readManifest(file: string): SetManifest {
  try {
    return parseManifest(readFileSync(file));
  } catch (error) {
    throw new FormatError(`${file}: ${messageOf(error)}`, { cause: error });
  }
}

export function defaultManifest(): SetManifest {
  // Rounds of a second, so that a person can watch a rebalance to its end.
  const spec = {
    shards: 256,
    selector: { matchLabels: { app: 'counter' } },
    rebalance: { intervalSeconds: 1 },
  };
  return { metadata: { name: 'counter', namespace: 'default' }, spec: parseSpec(spec) };
}

export function labelsMatching(selector: Selector): Labels {
  const requirements = requirementsOf(selector);
  const labels: Labels = {};
  for (const key of new Set(requirements.map((requirement) => requirement.key))) {
    const ofKey = requirements.filter((requirement) => requirement.key === key);
    if (meetsAll(ofKey, {})) continue;
    const candidates = [...ofKey.flatMap(({ values = [] }) => values), 'dev', 'shardset-dev'];
    const value = candidates.find((candidate) => meetsAll(ofKey, { [key]: candidate }));
    if (value === undefined)
      throw new FormatError(`spec.selector: no pod can meet all its requirements on ${key}`);
    labels[key] = value;
  }
  return labels;
}
