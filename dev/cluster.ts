import { request } from 'undici';
import { FormatError } from '../core/errors.js';
import type { Pod, ShardSetObject } from '../core/objects.js';
import { readAssignments, type Assignments } from '../core/resource/assignments.js';
import type { KubeClient } from '../kube/client.js';
import { Informer } from '../kube/informer.js';
import { PODS, SHARD_SETS } from '../kube/resources.js';
import { createLogger } from '../runtime/log.js';
import { startControlPlane } from './control-plane.js';
import { DevDeployment } from './deployment.js';
import { labelsMatching, type SetManifest } from './manifest.js';
import { DevPod, freePodPorts, POD_SPEC, type Node } from './pod.js';
import { LOOPBACK } from './ports.js';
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
}

async function seesEveryShardOwned({ url }: DevPod): Promise<boolean> {
  const { body } = await request(`${url}/v1/assignments`, { signal: AbortSignal.timeout(2000), reset: true });
  return ((await body.json()) as { unassigned?: number[] }).unassigned?.length === 0;
}

/** The embedded API server, the real operator, and pods with real sidecars, all as local processes. */
export class DevCluster {
  assignments: Assignments | undefined;
  deployment: DevDeployment | undefined;
  /** The latest thing that went wrong after the start. */
  fault: string | undefined;
  readonly supervisor = new Supervisor();
  private readonly running = new AbortController();
  private client: KubeClient | undefined;
  private settingUp: Promise<void> | undefined;

  constructor(readonly options: DevOptions) {}

  /** Resolves once every shard is owned, with a description of all the processes. */
  async start(stop: AbortSignal): Promise<object> {
    const { manifest, pods, port, appCommand, hasPort, database, shardsetCommand } = this.options;
    const { supervisor } = this;
    const labels = labelsMatching(manifest.spec.selector);
    const postgres = database && !process.env.DATABASE_URL ? await DevPostgres.plan(supervisor) : undefined;
    const appEnv: NodeJS.ProcessEnv = postgres ? { DATABASE_URL: postgres.url } : {};
    this.settingUp = postgres?.start();
    // Its failure is reported below, once the pods have been started beside it.
    this.settingUp?.catch(() => undefined);
    const plane = await startControlPlane(supervisor, shardsetCommand, manifest.metadata.namespace, stop);
    this.client = plane.client;
    const node = { ...plane, supervisor, set: manifest.metadata, signal: this.running.signal };

    const guard = await this.startGuard(node, appEnv);
    if (guard) appEnv.GUARD_ADDRESS = `${LOOPBACK}:${guard.ports.peer}`;
    const deployment = new DevDeployment(
      node,
      { appCommand, appEnv, hasPort, proxyOnly: false },
      labels,
      port,
    );
    this.deployment = deployment;
    await deployment.newRevision();
    for (let count = 0; count < pods; count++) await deployment.add();
    this.watch(node.client, deployment);
    await this.settingUp;
    await supervisor.waitFor('PostgreSQL', () => postgres?.isReady ?? true, stop);

    // With every pod up before the set exists, the first grant is already even.
    const everyPod = [...deployment.pods, ...(guard ? [guard] : [])];
    const appsUp = 'each app to listen on $PORT (give --no-probe for an app that has no port)';
    await supervisor.waitFor(appsUp, () => everyPod.every(({ ready }) => ready), stop);
    await node.client.save(SHARD_SETS, manifest);
    const allOwned = async (): Promise<boolean> =>
      this.assignments?.status?.counts.unassigned === 0 &&
      (await Promise.all(everyPod.map(seesEveryShardOwned))).every(Boolean);
    await supervisor.waitFor('every shard to be owned', allOwned, stop);
    return {
      ...plane.description,
      pods: deployment.pods.map((pod) => pod.describe()),
      guard: guard?.describe(),
      databaseUrl: postgres?.url,
    };
  }

  /** Runs a change in the background, and keeps its failure for the screen. */
  attempt(change: Promise<unknown>): void {
    this.fault = undefined;
    change.catch((error: Error) => (this.fault = error.message));
  }

  async stop(): Promise<void> {
    this.running.abort();
    await this.settingUp?.catch(() => undefined);
    await this.supervisor.close(STOP_GRACE_MS);
    await this.client?.close();
  }

  /** A pod outside the set, whose proxy-only sidecar stands before another service. */
  private async startGuard(node: Node, appEnv: NodeJS.ProcessEnv): Promise<DevPod | undefined> {
    const { guardCommand } = this.options;
    if (guardCommand === undefined) return undefined;
    const object = await node.client.save(PODS, {
      metadata: { namespace: node.set.namespace, name: 'guard' },
      spec: POD_SPEC,
    });
    const template = { appCommand: ['sh', '-c', guardCommand], appEnv, hasPort: true, proxyOnly: true };
    return new DevPod(object, await freePodPorts(), template, node);
  }

  private watch(client: KubeClient, deployment: DevDeployment): void {
    const { namespace, name } = this.options.manifest.metadata;
    const shared = { client, log: createLogger('dev', 'silent'), keep: <T>(object: T): T => object };
    const sets = new Informer<ShardSetObject>({
      ...shared,
      resource: SHARD_SETS,
      scope: { namespace, fieldSelector: `metadata.name=${name}` },
      onChange: ({ object, deleted }) => {
        this.assignments = undefined;
        try {
          if (!deleted) this.assignments = readAssignments(object);
        } catch (error) {
          if (!(error instanceof FormatError)) throw error;
          this.fault = error.message;
        }
      },
    });
    const pods = new Informer<Pod>({
      ...shared,
      resource: PODS,
      scope: { namespace },
      onChange: ({ object: { metadata }, deleted }) => {
        const pod = deployment.running.find(({ object }) => object.metadata.uid === metadata.uid);
        if (pod && (deleted || metadata.deletionTimestamp)) this.attempt(deployment.replace(pod));
      },
    });
    for (const informer of [sets, pods]) void informer.run(this.running.signal);
  }
}
