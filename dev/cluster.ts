import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { request } from 'undici';
import { FollowedSet } from '../kube/followed-set.js';
import { PODS, SHARD_RUNS, SHARD_SETS } from '../kube/resources.js';
import { createLogger } from '../runtime/log.js';
import { CheckedSet } from '../ui/checked-set.js';
import { LivePage } from '../ui/server.js';
import { Balancer } from './balancer.js';
import { startControlPlane, type ControlPlane } from './control-plane.js';
import { DevControls } from './controls.js';
import { DevDeployment } from './deployment.js';
import { databaseDirIn } from './kubeconfig.js';
import { labelsMatching, type SetManifest } from './manifest.js';
import { DevPod, freePodPorts, POD_SPEC, type DevNode, type PodTemplate } from './pod.js';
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
  /** Flags for the sidecars, by name. */
  settings: Record<string, string>;
  /** A folder that exists, for logs that are to outlive the cluster. */
  logDir: string | undefined;
}

async function seesEveryShardOwned({ url }: DevPod): Promise<boolean> {
  const { body } = await request(`${url}/v1/assignments`, { signal: AbortSignal.timeout(2000), reset: true });
  return ((await body.json()) as { unassigned?: number[] }).unassigned?.length === 0;
}

function appsGoal({ hasPort, settings }: DevOptions): string {
  if (!hasPort) return 'each app to stay up';
  const path = settings['app-health-path'];
  if (path !== undefined) return `each app to answer GET ${path} on $PORT with a status below 400`;
  return 'each app to listen on $PORT (give --no-probe for an app that has no port)';
}

/** The embedded API server, the real operator, and pods with real sidecars, all as local processes. */
export class DevCluster {
  plane: ControlPlane | undefined;
  set: FollowedSet | undefined;
  checked: CheckedSet | undefined;
  deployment: DevDeployment | undefined;
  controls: DevControls | undefined;
  pageUrl: string | undefined;
  ingressUrl: string | undefined;
  private guard: DevPod | undefined;
  private page: LivePage | undefined;
  private readonly balancer = new Balancer(() => this.deployment?.endpoints ?? []);
  readonly supervisor: Supervisor;
  private readonly running = new AbortController();
  private settingUp: Promise<void> | undefined;

  constructor(readonly options: DevOptions) {
    this.supervisor = new Supervisor(options.logDir);
  }

  /** A line for each process that has exited lately, and for each app that is slow to listen. */
  get notices(): string[] {
    const pods = [...(this.deployment?.pods ?? []), this.guard];
    return [...this.supervisor.exitNotices, ...pods.flatMap((pod) => pod?.waitNotice ?? [])];
  }

  /** Whether the set has spec.ingress now. */
  get hasDoors(): boolean {
    return this.set?.current?.spec.ingress !== undefined;
  }

  /** Resolves once every shard is owned and any front doors listen, with a description of all the processes. */
  async start(stop: AbortSignal): Promise<object> {
    const { manifest, pods, port, appCommand, hasPort, database, settings } = this.options;
    const { supervisor } = this;
    const labels = labelsMatching(manifest.spec.selector);
    const needsDoors = manifest.spec.ingress !== undefined;
    if (manifest.spec.state && !database && !process.env.DATABASE_URL)
      throw new Error('spec.state needs a database: leave --no-database out, or set DATABASE_URL');
    const postgres = database && !process.env.DATABASE_URL ? await DevPostgres.plan(supervisor) : undefined;
    const appEnv: NodeJS.ProcessEnv = postgres ? { DATABASE_URL: postgres.url } : {};
    const missingDatabase = (): string | undefined =>
      postgres?.isReady === false ? 'PostgreSQL to take connections' : undefined;
    this.settingUp = postgres?.start();
    // Its failure is reported below, once the sidecars have been started beside it.
    this.settingUp?.catch(() => undefined);
    const plane = await startControlPlane(supervisor, this.options, manifest.metadata.namespace, stop);
    this.plane = plane;

    // The set comes before the pods, so that a sidecar can answer its app's first question.
    await plane.client.save(SHARD_SETS, { metadata: manifest.metadata, spec: manifest.spec });
    const set = new FollowedSet(plane.client, manifest.metadata, createLogger('dev', 'silent'));
    this.set = set;
    const node: DevNode = {
      ...plane,
      supervisor,
      set: manifest.metadata,
      spec: () => (set.current ?? manifest).spec,
      signal: this.running.signal,
    };
    void set.run(node.signal);

    const guard = await this.startGuard(node, { appEnv, missingService: missingDatabase });
    this.guard = guard;
    let areFirstPodsUp = false;
    const template: PodTemplate = {
      appCommand,
      appEnv: guard ? { ...appEnv, GUARD_ADDRESS: `${LOOPBACK}:${guard.ports.peer}` } : appEnv,
      hasPort,
      proxyOnly: false,
      settings,
      databaseDir: this.saveDatabaseUrl(postgres?.url ?? process.env.DATABASE_URL),
      missingService: () => missingDatabase() ?? (guard?.up === false ? guard.awaited : undefined),
      // The first pods become Ready together, so that the first grant is already even.
      readinessGate: () => areFirstPodsUp,
    };
    const deployment = new DevDeployment(node, template, labels, port, needsDoors);
    this.deployment = deployment;
    await deployment.newRevision();
    await deployment.scale(pods);
    void deployment.watch();
    this.ingressUrl = await this.balancer.listen(port > 2 ? await doorPort(port - 2, needsDoors) : 0);
    this.controls = new DevControls(deployment, set, node.signal);
    this.checked = new CheckedSet(set);
    this.page = new LivePage(this.checked, this.controls);
    this.pageUrl = await this.page.listen(Math.max(0, port - 1));
    await this.settingUp;
    await supervisor.waitFor('PostgreSQL', () => missingDatabase() === undefined, stop);
    if (guard) await supervisor.waitFor("the guard's service to listen on $PORT", () => guard.up, stop);

    const everyPod = [...deployment.pods, ...(guard ? [guard] : [])];
    await supervisor.waitFor(appsGoal(this.options), () => everyPod.every(({ up }) => up), stop);
    areFirstPodsUp = true;
    const allOwned = async (): Promise<boolean> =>
      everyPod.every(({ ready }) => ready) &&
      set.current?.status?.counts.unassigned === 0 &&
      (await Promise.all(everyPod.map(seesEveryShardOwned))).every(Boolean);
    await supervisor.waitFor('every shard to be owned', allOwned, stop);
    supervisor.markStarted();
    for (const run of manifest.runs ?? []) await node.client.save(SHARD_RUNS, run);
    return {
      ...plane.description,
      pods: deployment.pods.map((pod) => pod.describe()),
      guard: guard?.describe(),
      ingress: { url: this.ingressUrl },
      ui: { url: this.pageUrl },
      databaseUrl: postgres?.url,
      logDir: supervisor.logDir,
    };
  }

  async stop(): Promise<void> {
    this.running.abort();
    await this.settingUp?.catch(() => undefined);
    await this.supervisor.close(STOP_GRACE_MS);
    await Promise.all([this.balancer.close(), this.page?.close(), this.plane?.client.close()]);
  }

  /** Every sidecar gets it, since `spec.state` can be added while they run. */
  private saveDatabaseUrl(url: string | undefined): string | undefined {
    if (!url) return undefined;
    const dir = databaseDirIn(this.supervisor.dir);
    mkdirSync(dir);
    writeFileSync(join(dir, 'url'), url, { mode: 0o600 });
    return dir;
  }

  /** A pod outside the set, whose proxy-only sidecar stands before another service. */
  private async startGuard(
    node: DevNode,
    services: Pick<PodTemplate, 'appEnv' | 'missingService'>,
  ): Promise<DevPod | undefined> {
    const { guardCommand, settings } = this.options;
    if (guardCommand === undefined) return undefined;
    const object = await node.client.save(PODS, {
      metadata: { namespace: node.set.namespace, name: 'guard' },
      spec: POD_SPEC,
    });
    const template: PodTemplate = {
      ...services,
      appCommand: ['sh', '-c', guardCommand],
      hasPort: true,
      proxyOnly: true,
      databaseDir: undefined,
      // The others describe the pods' app, which this service is not.
      settings: Object.fromEntries(Object.entries(settings).filter(([flag]) => !flag.startsWith('app-'))),
      readinessGate: () => true,
    };
    return new DevPod(object, await freePodPorts(), template, node);
  }
}
