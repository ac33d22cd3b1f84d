import { call, until } from '../support/http.js';
import { applyCrds, startOperator } from './control-plane.js';
import { Load } from './load.js';
import { countersOf, programOn } from './project.js';

const PODS = 2;

/** A service under load, whose operator, sidecars and SDKs can each be changed to another build. */
export class Rollout {
  private podCount = 0;

  constructor(set, env, release) {
    Object.assign(this, { set, env, release, load: new Load(release) });
    this.builds = { operator: release, sidecar: release, sdk: release };
  }

  get pods() {
    return [...this.set.pods.values()];
  }

  async start() {
    const { set, load } = this;
    await applyCrds(set.plane, this.builds.operator);
    [this.operator] = await Promise.all([
      startOperator(set, this.builds.operator),
      ...Array.from({ length: PODS }, () => this.addPod()),
    ]);
    await set.create();
    await set.converged();
    for (const pod of this.pods) load.addCaller(pod);
    await load.crossesAllPods();
  }

  async change(parts, build) {
    for (const part of parts) this.builds[part] = build;
    if (parts.includes('operator')) await this.replaceOperator();
    if (parts.some((part) => part !== 'operator')) for (const pod of this.pods) await this.replacePod(pod);
  }

  /** Stops the load and kills the apps, so that the pod which it returns can answer only from the database. */
  async finish() {
    await this.load.stop();
    const [reader, ...others] = this.pods;
    await Promise.all(this.pods.map(({ app }) => app.end()));
    for (const pod of others) await pod.terminate();
    await reader.startApp();
    await this.set.converged();
    return reader;
  }

  /** The CRDs go with the operator, as in the chart. */
  private async replaceOperator() {
    const { set, operator: old } = this;
    await applyCrds(set.plane, this.builds.operator);
    this.operator = await startOperator(set, this.builds.operator);
    await old.end('SIGTERM');
    await until('the new operator to lead', async () => (await set.leader()) === this.operator);
    await this.load.crossesAllPods();
  }

  /** The pods share a revision, so that the old and the new own shards side by side. */
  private async replacePod(old) {
    const { set, load } = this;
    load.addCaller(await this.addPod());
    await set.converged();
    await load.crossesAllPods();
    // A pod goes on making calls while its shards leave.
    await old.delete(30);
    await call(`${old.peerUrl}/v1/prestop`);
    await load.removeCaller(old);
    await old.terminate();
    await set.converged();
  }

  private addPod() {
    const { sidecar, sdk } = this.builds;
    return this.set.addPod(`pod-${this.podCount++}-sidecar-${sidecar.name}-sdk-${sdk.name}`, {
      shardset: sidecar.shardset,
      command: programOn(this.set.scope, sdk, countersOf(this.release)),
      env: this.env,
    });
  }
}
