import { Counter, type Registry } from 'prom-client';
import { ResultCounter } from './result-counter.js';

const NO_RULE = 'none';
const USUAL_RESULTS = ['answered', 'bad_request', 'no_owner', 'outcome_unknown', 'overloaded', 'unavailable'];

export class IngressMetrics {
  readonly upgradesWithoutKey: Counter;
  private readonly requests: ResultCounter;

  constructor(registry: Registry) {
    this.requests = new ResultCounter(registry, {
      name: 'shardset_sidecar_ingress_requests_total',
      help: "The front door's requests, by the rule that found their key: answered, or why not.",
      label: 'rule',
    });
    this.upgradesWithoutKey = new Counter({
      name: 'shardset_sidecar_ingress_upgrades_without_key_total',
      help: 'WebSockets that opened at the front door with no key, and so may each have reached another pod.',
      registers: [registry],
    });
  }

  /** The series of a rule that was removed are dropped, so that edits cannot pile them up. */
  setRules(names: string[] | undefined): void {
    const rules = names ? [...names, NO_RULE] : [];
    this.requests.keepOnly(rules);
    for (const rule of rules) this.requests.add(rule, USUAL_RESULTS);
  }

  count(rule: string | undefined, result: string): void {
    this.requests.count(rule ?? NO_RULE, result);
  }
}
