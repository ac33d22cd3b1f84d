import { Type, type Static } from '@sinclair/typebox';
import { FormatError } from '../errors.js';
import type { Labels } from '../kube/objects.js';
import { Choice, rules } from './schema-parts.js';

const EMPTY_SELECTOR = 'the selector must not be empty: it would make every pod in the namespace a member';
const BAD_VALUES = 'In and NotIn need values; Exists and DoesNotExist take none';

const Requirement = Type.Object(
  {
    key: Type.String({ minLength: 1, maxLength: 317, description: 'The label to look at.' }),
    operator: Choice(['In', 'NotIn', 'Exists', 'DoesNotExist'], { description: 'How to compare it.' }),
    values: Type.Optional(
      Type.Array(Type.String({ maxLength: 63 }), { maxItems: 256, description: 'For In and NotIn.' }),
    ),
  },
  rules({
    rule: "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
    message: BAD_VALUES,
  }),
);

export const Selector = Type.Object(
  {
    matchLabels: Type.Optional(
      Type.Record(Type.String(), Type.String({ maxLength: 63 }), {
        maxProperties: 64,
        description: 'Labels that a pod must have.',
      }),
    ),
    matchExpressions: Type.Optional(
      Type.Array(Requirement, { maxItems: 64, description: 'Requirements that a pod must all meet.' }),
    ),
  },
  {
    description: 'The pods, in the same namespace, that may own shards. Each must run the sidecar.',
    ...rules({
      rule: '(has(self.matchLabels) && size(self.matchLabels) > 0) || (has(self.matchExpressions) && size(self.matchExpressions) > 0)',
      message: EMPTY_SELECTOR,
    }),
  },
);
export type Selector = Static<typeof Selector>;
export type Requirement = Static<typeof Requirement>;

export function requirementsOf({ matchLabels = {}, matchExpressions = [] }: Selector): Requirement[] {
  const equalities = Object.entries(matchLabels).map(([key, value]): Requirement => ({
    key,
    operator: 'In',
    values: [value],
  }));
  return [...equalities, ...matchExpressions];
}

/** The selector's CEL rules, for selectors that did not come through a real API server. */
export function checkSelector(selector: Selector): void {
  const requirements = requirementsOf(selector);
  if (requirements.length === 0) throw new FormatError(`spec.selector: ${EMPTY_SELECTOR}`);
  for (const { operator, values = [] } of requirements) {
    if ((operator === 'In' || operator === 'NotIn') !== values.length > 0) {
      throw new FormatError(`spec.selector.matchExpressions: ${BAD_VALUES}`);
    }
  }
}

export function meetsAll(requirements: readonly Requirement[], labels: Labels = {}): boolean {
  return requirements.every(({ key, operator, values = [] }) => {
    const value = Object.hasOwn(labels, key) ? labels[key] : undefined;
    if (operator === 'Exists') return value !== undefined;
    if (operator === 'DoesNotExist') return value === undefined;
    return (value !== undefined && values.includes(value)) === (operator === 'In');
  });
}
