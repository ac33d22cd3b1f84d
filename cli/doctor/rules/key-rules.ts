/** Whether each path in a set's `spec.ingress.keyFrom` can ever give a key. */
import { IngressRules } from '../../../core/ingress/rules.js';
import { refKey } from '../../../core/kube/names.js';
import type { ShardSetObject } from '../../../core/kube/objects.js';
import { KEY_PLACEHOLDER } from '../../../core/resource/ingress-spec.js';
import { specOf } from './doors.js';
import type { Finding } from './finding.js';

/** Stands for any segment. No rule can name it, so only a wildcard matches it. */
const ANY_SEGMENT = '%5E';

export function keyRuleFindings(set: ShardSetObject): Finding[] {
  const spec = specOf(set);
  if (!spec?.ingress) return [];
  const rules = new IngressRules(spec.ingress, spec);
  const common = { code: 'RuleUnreachable', object: `ShardSet ${refKey(set.metadata)}` } as const;
  return spec.ingress.keyFrom.flatMap(({ path }, index): Finding | [] => {
    if (path === undefined) return [];
    const name = rules.names[index];
    const { refusal, rule } = rules.evaluate(
      path.replace(KEY_PLACEHOLDER, '*').replaceAll('*', ANY_SEGMENT),
      [],
    );
    if (refusal?.code === 'not_found') {
      return {
        ...common,
        severity: 'fault',
        problem: `The rule ${name} is under a path that is reserved for ShardSet's own calls to the app.`,
        consequence: 'The front door answers each such request with 404.',
        mend: {
          advice:
            'Use another path. An app that has its own /entities/ or /shards/, and does not use the SDK, can set spec.ingress.allowSdkPaths.',
        },
      };
    }
    if (refusal || rule === name) return [];
    return {
      ...common,
      severity: 'warning',
      problem: `The rule ${rule} comes before ${name}, and matches every request that it does.`,
      consequence: "The later rule is never used, so those requests go by the earlier one's key.",
      mend: { advice: 'Put the narrower rule first in spec.ingress.keyFrom, or remove it.' },
    };
  });
}
