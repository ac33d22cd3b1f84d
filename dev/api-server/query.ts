import { meetsAll, type Requirement } from '../../core/resource/selector.js';
import { StatusError } from './errors.js';
import type { Stored } from './store.js';

export type Filter = (object: Stored) => boolean;

function parseSelector(text: string | null): Requirement[] {
  return (text ? text.split(',') : []).map((term): Requirement => {
    const [, absent, key, operator, value = ''] = /^(!?)([\w./-]+)(?:(==?|!=)([\w.-]*))?$/.exec(term) ?? [];
    if (key === undefined)
      throw new StatusError(400, 'BadRequest', `the embedded server cannot select by "${term}"`);
    if (operator === undefined) return { key, operator: absent ? 'DoesNotExist' : 'Exists' };
    return { key, operator: operator === '!=' ? 'NotIn' : 'In', values: [value] };
  });
}

function fieldOf(object: Stored, path: string): string {
  const value = path
    .split('.')
    .reduce<unknown>((parent, name) => (parent as Record<string, unknown>)?.[name], object);
  return typeof value === 'string' || typeof value === 'boolean' ? `${value}` : '';
}

export function filterFor(namespace: string | undefined, query: URLSearchParams): Filter {
  const labels = parseSelector(query.get('labelSelector'));
  const fields = parseSelector(query.get('fieldSelector'));
  return (object) =>
    (namespace === undefined || object.metadata.namespace === namespace) &&
    meetsAll(labels, object.metadata.labels) &&
    meetsAll(fields, Object.fromEntries(fields.map(({ key }) => [key, fieldOf(object, key)])));
}
