import { Counter, type Registry } from 'prom-client';

/**
 * Counts results for each value of one other label. The counts are plain numbers until a scrape, since the library's
 * labels cost 4% of a call.
 */
export class ResultCounter {
  private readonly byValue = new Map<string, Map<string, number>>();

  constructor(registry: Registry, { name, help, label }: { name: string; help: string; label: string }) {
    const counter: Counter = new Counter({
      name,
      help,
      labelNames: [label, 'result'],
      registers: [registry],
      collect: () => {
        counter.reset();
        for (const [value, counts] of this.byValue)
          for (const [result, count] of counts) counter.inc({ [label]: value, result }, count);
      },
    });
  }

  /** `usualResults` start at 0, since Prometheus sees no increase in a series whose first sample is already 1. */
  add(value: string, usualResults: string[] = []): void {
    if (!this.byValue.has(value)) this.byValue.set(value, new Map(usualResults.map((result) => [result, 0])));
  }

  keepOnly(values: string[]): void {
    for (const value of this.byValue.keys()) if (!values.includes(value)) this.byValue.delete(value);
  }

  /** It ignores a value that was not added, or was not kept. */
  count(value: string, result: string): void {
    const counts = this.byValue.get(value);
    counts?.set(result, (counts.get(result) ?? 0) + 1);
  }
}
