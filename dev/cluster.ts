import { request } from 'undici';
import { FollowedSet } from '../kube/followed-set.js';
import { PODS, SHARD_RUNS, SHARD_SETS } from '../kube/resources.js';
import { createLogger } from '../runtime/log.js';
import { probeTcp } from '../runtime/probes.js';
import { LivePage } from '../ui/server.js';
import { Balancer } from './balancer.js';
import { startControlPlane, type ControlPlane } from './control-plane.js';
import { controlsFor } from './controls.js';
import { DevDeployment } from './deployment.js';
import { labelsMatching, type SetManifest } from './manifest.js';
import { DevPod, freePodPorts, POD_SPEC, type DevNode } from './pod.js';
import { doorPort, LOOPBACK } from './ports.js';
import { DevPostgres } from './postgres.js';
import { Supervisor } from './processes.js';

const STOP_GRACE_MS = 1000;

export interface DevOptions {
  manifest: SetManifest;
  pods: number;
  port: number;
  /** How to run the `shardset` command. */
  shardsetCommand: readonly string[];
  appCommand: readonly string[];
  hasPort: boolean;
  /** Whether to start a PostgreSQL when DATABASE_URL names none. */
  database: boolean;
  /** A shell command. */
  guardCommand: string | undefined;
  strategyDir: string | undefined;
}

async function seesEveryShardOwned({ url }: DevPod): Promise<boolean> {
  const { body } = await request(`${url}/v1/assignments`, { signal: AbortSignal.timeout(2000), reset: true });
  return ((await body.json()) as { unassigned?: number[] }).unassigned?.length === 0;
}

async function doorListens({ ports }: DevPod): Promise<boolean> {
  return (await probeTcp(LOOPBACK, ports.ingress)) === 'ok';
}

/** The embedded API server, the real operator, and pods with real sidecars, all as local processes. */
export class DevCluster {
  plane: ControlPlane | undefined;
  set: FollowedSet | undefined;
  deployment: DevDeployment | undefined;
  pageUrl: string | undefined;
  ingressUrl: string | undefined;
  private guard: DevPod | undefined;
  private page: LivePage | undefined;
  private readonly balancer = new Balancer(() => this.deployment?.endpoints ?? []);
  readonly supervisor = new Supervisor();
  private readonly running = new AbortController();
  private settingUp: Promise<void> | undefined;

  constructor(readonly options: DevOptions) {}

  /** A line for each app that is slow to listen. */
  get waitNotices(): string[] {
    return [...(this.deployment?.pods ?? []), this.guard].flatMap((pod) => pod?.waitNotice ?? []);
  }

  /** Whether the set has spec.ingress now. */
  get hasDoors(): boolean {
    return this.set?.current?.spec.ingress !== undefined;
  }

  /** Resolves once every shard is owned and any front doors listen, with a description of all the processes. */
  async start(stop: AbortSignal): Promise<object> {
    const { manifest, pods, port, appCommand, hasPort, database } = this.options;
    const { supervisor } = this;
    const labels = labelsMatching(manifest.spec.selector);
    const needsDoors = manifest.spec.ingress !== undefined;
    const postgres = database && !process.env.DATABASE_URL ? await DevPostgres.plan(supervisor) : undefined;
    const appEnv: NodeJS.ProcessEnv = postgres ? { DATABASE_URL: postgres.url } : {};
    this.settingUp = postgres?.start();
    // Its failure is reported below, once the pods have been started beside it.
    this.settingUp?.catch(() => undefined);
    const plane = await startControlPlane(supervisor, this.options, manifest.metadata.namespace, stop);
    this.plane = plane;
    const node = { ...plane, supervisor, set: manifest.metadata, signal: this.running.signal };

    const guard = await this.startGuard(node, appEnv);
    this.guard = guard;
    if (guard) appEnv.GUARD_ADDRESS = `${LOOPBACK}:${guard.ports.peer}`;
    const template = { appCommand, appEnv, hasPort, proxyOnly: false };
    const deployment = new DevDeployment(node, template, labels, port, needsDoors);
    this.deployment = deployment;
    await deployment.newRevision();
    for (let count = 0; count < pods; count++) await deployment.add();
    void deployment.watch();
    const set = new FollowedSet(node.client, manifest.metadata, createLogger('dev', 'silent'));
    this.set = set;
    void set.run(node.signal);
    this.ingressUrl = await this.balancer.listen(port > 2 ? await doorPort(port - 2, needsDoors) : 0);
    this.page = new LivePage(set, controlsFor(deployment));
    this.pageUrl = await this.page.listen(Math.max(0, port - 1));
    await this.settingUp;
    await supervisor.waitFor('PostgreSQL', () => postgres?.isReady ?? true, stop);

    // With every pod up before the set exists, the first grant is already even.
    const everyPod = [...deployment.pods, ...(guard ? [guard] : [])];
    const appsUp = 'each app to listen on $PORT (give --no-probe for an app that has no port)';
    await supervisor.waitFor(appsUp, () => everyPod.every(({ ready }) => ready), stop);
    await node.client.save(SHARD_SETS, { metadata: manifest.metadata, spec: manifest.spec });
    const allOwned = async (): Promise<boolean> =>
      set.current?.status?.counts.unassigned === 0 &&
      (await Promise.all(everyPod.map(seesEveryShardOwned))).every(Boolean);
    await supervisor.waitFor('every shard to be owned', allOwned, stop);
    const doorsOpen = async (): Promise<boolean> =>
      (await Promise.all(everyPod.map(doorListens))).every(Boolean) && everyPod.every(({ ready }) => ready);
    if (needsDoors) await supervisor.waitFor('each front door to listen', doorsOpen, stop);
    for (const run of manifest.runs ?? []) await node.client.save(SHARD_RUNS, run);
    return {
      ...plane.description,
      pods: deployment.pods.map((pod) => pod.describe()),
      guard: guard?.describe(),
      ingress: { url: this.ingressUrl },
      ui: { url: this.pageUrl },
      databaseUrl: postgres?.url,
    };
  }

  async stop(): Promise<void> {
    this.running.abort();
    await this.settingUp?.catch(() => undefined);
    await this.supervisor.close(STOP_GRACE_MS);
    await Promise.all([this.balancer.close(), this.page?.close(), this.plane?.client.close()]);
  }

  /** A pod outside the set, whose proxy-only sidecar stands before another service. */
  private async startGuard(node: DevNode, appEnv: NodeJS.ProcessEnv): Promise<DevPod | undefined> {
    const { guardCommand } = this.options;
    if (guardCommand === undefined) return undefined;
    const object = await node.client.save(PODS, {
      metadata: { namespace: node.set.namespace, name: 'guard' },
      spec: POD_SPEC,
    });
    const template = { appCommand: ['sh', '-c', guardCommand], appEnv, hasPort: true, proxyOnly: true };
    return new DevPod(object, await freePodPorts(), template, node);
  }
}
