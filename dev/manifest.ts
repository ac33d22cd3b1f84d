import { Value } from '@sinclair/typebox/value';
import { FormatError } from '../core/errors.js';
import { DNS_LABEL, GROUP_VERSION, SET_NAME, type ObjectRef } from '../core/names.js';
import type { Labels, ShardSetObject } from '../core/objects.js';
import { meetsAll, requirementsOf, type Selector } from '../core/resource/selector.js';
import { parseSpec, Spec } from '../core/resource/spec.js';
import { withManifest, type ManifestObject } from '../runtime/manifest-file.js';

export interface SetManifest {
  metadata: ObjectRef;
  spec: Spec;
}

interface SetFile {
  name: string;
  namespace: string | undefined;
  spec: Spec;
}

function setIn(objects: readonly ManifestObject[]): SetFile {
  const sets = objects.flatMap(({ value }) =>
    value?.kind === 'ShardSet' ? [value as Partial<ShardSetObject>] : [],
  );
  const [set] = sets;
  if (!set || sets.length > 1)
    throw new FormatError(`expected one object with "kind: ShardSet", found ${sets.length}`);
  if (set.apiVersion !== GROUP_VERSION) throw new FormatError(`apiVersion: expected ${GROUP_VERSION}`);
  const { name, namespace } = set.metadata ?? {};
  if (typeof name !== 'string' || !SET_NAME.test(name))
    throw new FormatError('metadata.name: expected a DNS name of up to 63 characters');
  if (namespace !== undefined && (typeof namespace !== 'string' || !DNS_LABEL.test(namespace)))
    throw new FormatError('metadata.namespace: expected a DNS label');
  const spec = parseSpec(set.spec);
  const [unknown] = Value.Diff(spec, Value.Clean(Spec, structuredClone(spec)));
  if (unknown) throw new FormatError(`spec${unknown.path.replaceAll('/', '.')}: unknown field`);
  return { name, namespace, spec };
}

/** Reads the one ShardSet in a YAML or JSON file, which may hold other objects too. */
export function readSetFile(file: string): SetFile {
  return withManifest(file, ({ objects }) => setIn(objects));
}

export function readManifest(file: string): SetManifest {
  const { name, namespace = 'default', spec } = readSetFile(file);
  return { metadata: { name, namespace }, spec };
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
