import { Counter, Gauge, type Registry } from 'prom-client';
import { refKey } from '../../core/kube/names.js';
import { RANGE_EVENTS, type RangeEvent } from '../../core/runs/facts.js';
import { NO_RANGES, summaryOf, type Run } from '../../core/runs/status.js';

const RUN_LABELS = ['namespace', 'set', 'run'];
const STATES = ['available', 'working', 'done', 'split', 'parked'] as const;

const labelsOf = ({ namespace, name, spec }: Run): Record<string, string> => ({
  namespace,
  set: spec.set,
  run: name,
});

/** Series grow with runs, never with ranges. */
export class RunMetrics {
  private readonly runs = new Map<string, Run>();
  private readonly events: Counter;

  constructor(private readonly registry: Registry) {
    this.events = new Counter({
      name: 'shardset_run_range_events_total',
      help: 'Writes to ranges, by what they did.',
      labelNames: [...RUN_LABELS, 'event'],
      registers: [registry],
    });
    this.gauge('ranges', 'Ranges by state.', ['state'], ({ status }) =>
      STATES.map((state) => [{ state }, (status?.ranges ?? NO_RANGES)[state]]),
    );
    this.gauge('phase', "1 for each run's phase and reason.", ['phase', 'reason'], (run) => {
      const { phase, reason } = summaryOf(run);
      return [[{ phase, reason }, 1]];
    });
  }

  describe(run: Run): void {
    const key = refKey(run);
    if (this.runs.get(key)?.uid !== run.uid) {
      this.forget(key);
      // Prometheus sees no increase in a series that starts above zero.
      for (const event of RANGE_EVENTS) this.events.inc({ ...labelsOf(run), event }, 0);
    }
    this.runs.set(key, run);
  }

  count(key: string, event: RangeEvent): void {
    const run = this.runs.get(key);
    if (run) this.events.inc({ ...labelsOf(run), event });
  }

  forget(key: string): void {
    const run = this.runs.get(key);
    if (run) for (const event of RANGE_EVENTS) this.events.remove({ ...labelsOf(run), event });
    this.runs.delete(key);
  }

  forgetAll(): void {
    this.runs.clear();
    this.events.reset();
  }

  private gauge(name: string, help: string, labels: string[], read: (run: Run) => [object, number][]): void {
    const gauge: Gauge = new Gauge({
      name: `shardset_run_${name}`,
      help,
      labelNames: [...RUN_LABELS, ...labels],
      registers: [this.registry],
      collect: () => {
        gauge.reset();
        for (const run of this.runs.values())
          for (const [more, value] of read(run)) gauge.set({ ...labelsOf(run), ...more }, value);
      },
    });
  }
}
