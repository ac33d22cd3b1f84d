import { Counter, type Registry } from 'prom-client';

const NO_RULE = 'none';
const USUAL_RESULTS = ['answered', 'bad_request', 'no_owner', 'outcome_unknown', 'overloaded', 'unavailable'];

/** The front door's requests by rule. They are plain numbers until a scrape, as those of calls are. */
export class IngressMetrics {
  private byRule = new Map<string, Map<string, number>>();

  constructor(registry: Registry) {
    const requests: Counter = new Counter({
      name: 'shardset_sidecar_ingress_requests_total',
      help: "The front door's requests, by the rule that found their key: answered, or why not.",
      labelNames: ['rule', 'result'],
      registers: [registry],
      collect: () => {
        requests.reset();
        for (const [rule, results] of this.byRule)
          for (const [result, count] of results) requests.inc({ rule, result }, count);
      },
    });
  }

  /** The series of a rule go with it, so that edits cannot pile them up. */
  setRules(names: string[] | undefined): void {
    // Prometheus sees no increase in a series whose first sample is already 1.
    const zeros = (): Map<string, number> => new Map(USUAL_RESULTS.map((result) => [result, 0]));
    const rules = names ? [...names, NO_RULE] : [];
    this.byRule = new Map(rules.map((rule) => [rule, this.byRule.get(rule) ?? zeros()]));
  }

  count(rule: string | undefined, result: string): void {
    const results = this.byRule.get(rule ?? NO_RULE);
    results?.set(result, (results.get(result) ?? 0) + 1);
  }
}
