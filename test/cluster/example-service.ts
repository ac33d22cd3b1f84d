import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { CounterLoad } from '../support/counter-load.js';
import { metric, until } from '../support/http.js';
import { Link } from '../support/link.js';
import { startPostgres } from '../support/postgres.js';
import { ROOT } from '../support/processes.js';

/** An example on PostgreSQL, behind a gateway. Each process reaches the API server by a link of its own. */
export class ExampleService {
  private links = [];
  private podCount = 0;

  static async start(
    context,
    { example = 'counter', pods, operators = 1, operatorFlags = [], spec, podOptions, build },
  ) {
    const service = Object.assign(new ExampleService(), {
      example,
      operatorFlags,
      podOptions,
      plane: context.plane,
    });
    service.env = { DATABASE_URL: await (await startPostgres(context.scope)).newUrl() };
    const set = (service.set = await context.sharedSet());
    if (build) set.command = [process.execPath, join(build, 'cli/main.js')];
    [service.gateway] = await Promise.all([
      service.linked('sidecar', (flags) => set.addProxy('gateway', { flags })),
      ...Array.from({ length: operators }, () => service.addOperator()),
      ...Array.from({ length: pods }, () => service.addPod()),
    ]);
    service.shards = spec?.shards ?? 256;
    await set.create({ shards: service.shards, ...spec });
    await set.converged();
    return service;
  }

  get pods() {
    return [...this.set.pods.values()];
  }

  addOperator() {
    const own = [`--namespace=${this.set.namespace}`, ...this.operatorFlags];
    return this.linked('operator', (flags) => this.set.startOperator([...own, ...flags]));
  }

  addPod(version = '1') {
    const name = `pod-${this.podCount++}`;
    return this.linked('sidecar', (flags) =>
      this.set.addPod(name, {
        labels: { app: 'counter', 'shardset.dev/version': version },
        command: [process.execPath, join(ROOT, `dist/examples/${this.example}/main.js`)],
        env: this.env,
        ...this.podOptions,
        flags: [...flags, ...(this.podOptions?.flags ?? [])],
      }),
    );
  }

  everyLink(action) {
    this.links.forEach(action);
  }

  /** Shards that the pods' sidecars have told their apps were lost, for any reason. */
  async losses() {
    const counts = this.pods.map(({ peerUrl }) =>
      metric(peerUrl, 'shardset_sidecar_shard_events_total{event="lost"}'),
    );
    return (await Promise.all(counts)).reduce((sum, count = 0) => sum + count, 0);
  }

  /** Waits until these pods act for all shards between them. */
  takenOverBy(pods) {
    const held = async () => (await Promise.all(pods.map((pod) => pod.heldShards()))).flat().length;
    return until('a takeover', async () => (await held()) === this.shards);
  }

  startLoad(name, { callers, repeatsUnknown = false, through = this.gateway }) {
    const load = new CounterLoad(through.url, name, callers, repeatsUnknown);
    onTestFinished(() => void (load.endsAtMs = 0));
    return Object.assign(load, {
      async goesOn() {
        const target = load.calls + 8 * callers;
        await expect.poll(() => load.calls).toBeGreaterThan(target);
      },
      async stopAndVerify() {
        await load.goesOn();
        const { summary, failures, inexact } = await load.finish();
        console.log(summary);
        expect({ failures, inexact }).toEqual({ failures: [], inexact: [] });
      },
    });
  }

  private async linked(user, start) {
    const link = await Link.to(this.set.scope, this.plane.url);
    this.links.push(link);
    return Object.assign(await start(this.plane.flagsVia(user, link.port)), { link });
  }
}
