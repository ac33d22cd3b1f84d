import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { request } from 'undici';
import { FormatError } from '../core/errors.js';
import { PEER_AUDIENCE } from '../core/names.js';
import type { Pod, ShardSetObject } from '../core/objects.js';
import { readAssignments, type Assignments } from '../core/resource/assignments.js';
import { plainAccess } from '../kube/access.js';
import { KubeClient } from '../kube/client.js';
import { Informer } from '../kube/informer.js';
import { PODS, SHARD_SETS } from '../kube/resources.js';
import { requestToken } from '../kube/reviews.js';
import { pollUntil } from '../runtime/bell.js';
import { createLogger } from '../runtime/log.js';
import { DevDeployment } from './deployment.js';
import { labelsMatching, type SetManifest } from './manifest.js';
import { DevPod, freePodPorts, POD_SPEC, type Node } from './pod.js';
import { LOOPBACK, reservePort } from './ports.js';
import { DevPostgres } from './postgres.js';
import { Supervisor, type Supervised } from './processes.js';

const START_TIMEOUT_MS = 60_000;
const TOKEN_SECONDS = 365 * 86_400;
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

function kubeconfigFor(server: string, namespace: string): string {
  const name = 'shardset-dev';
  return JSON.stringify({
    apiVersion: 'v1',
    kind: 'Config',
    // The Node client takes a plain http server only with this flag.
    clusters: [{ name, cluster: { server, 'insecure-skip-tls-verify': true } }],
    users: [{ name, user: {} }],
    contexts: [{ name, context: { cluster: name, user: name, namespace } }],
    'current-context': name,
  });
}

async function seesEveryShardOwned({ url }: DevPod): Promise<boolean> {
  const { body } = await request(`${url}/v1/assignments`, { signal: AbortSignal.timeout(2000), reset: true });
  return ((await body.json()) as { unassigned?: number[] }).unassigned?.length === 0;
}

/** The embedded API server, the real operator, and pods with real sidecars, all as local processes. */
export class DevCluster {
  readonly dir = mkdtempSync(join(tmpdir(), 'shardset-dev-'));
  readonly kubeconfig = join(this.dir, 'kubeconfig');
  assignments: Assignments | undefined;
  deployment: DevDeployment | undefined;
  /** The latest thing that went wrong after the start. */
  fault: string | undefined;
  private readonly supervisor = new Supervisor(this.dir);
  private readonly running = new AbortController();
  private client: KubeClient | undefined;
  private settingUp: Promise<void> | undefined;

  constructor(readonly options: DevOptions) {}

  /** Resolves once every shard is owned, with a description of all the processes. */
  async start(stop: AbortSignal): Promise<object> {
    const { manifest, pods, port, appCommand, hasPort, database } = this.options;
    const labels = labelsMatching(manifest.spec.selector);
    const postgres =
      database && !process.env.DATABASE_URL ? await DevPostgres.plan(this.supervisor) : undefined;
    const appEnv: NodeJS.ProcessEnv = postgres ? { DATABASE_URL: postgres.url } : {};
    this.settingUp = postgres?.start();
    // Its failure is reported below, once the pods have been started beside it.
    this.settingUp?.catch(() => undefined);
    const { node, api, operator } = await this.startControlPlane(stop);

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
    await this.waitFor('PostgreSQL', () => postgres?.isReady ?? true, stop);

    // With every pod up before the set exists, the first grant is already even.
    const everyPod = [...deployment.pods, ...(guard ? [guard] : [])];
    const appsUp = 'each app to listen on $PORT (give --no-probe for an app that has no port)';
    await this.waitFor(appsUp, () => everyPod.every(({ ready }) => ready), stop);
    await node.client.save(SHARD_SETS, manifest);
    const allOwned = async (): Promise<boolean> =>
      this.assignments?.status?.counts.unassigned === 0 &&
      (await Promise.all(everyPod.map(seesEveryShardOwned))).every(Boolean);
    await this.waitFor('every shard to be owned', allOwned, stop);
    return {
      kubeconfig: this.kubeconfig,
      api,
      operator,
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
    rmSync(this.dir, { recursive: true, force: true });
  }

  private async startControlPlane(stop: AbortSignal): Promise<{ node: Node; api: object; operator: object }> {
    const { shardsetCommand, manifest } = this.options;
    const { supervisor } = this;
    const { namespace } = manifest.metadata;
    const [apiPort, operatorPort] = [await reservePort(), await reservePort()];
    const apiUrl = `http://${LOOPBACK}:${apiPort}`;
    const client = (this.client = new KubeClient(plainAccess(apiUrl)));
    writeFileSync(this.kubeconfig, kubeconfigFor(apiUrl, namespace));

    const env = Object.fromEntries(
      Object.entries(process.env).filter(([key]) => !key.startsWith('SHARDSET_')),
    );
    const run = (name: string, command: string[]): Supervised =>
      supervisor.start({ name, command, options: { env } });
    const shardset = (name: string, args: string[]): Supervised =>
      run(name, [...shardsetCommand, ...args, `--api-server=${apiUrl}`, `--namespace=${namespace}`]);
    const apiMain = fileURLToPath(new URL('api-server/main.js', import.meta.url));
    const api = run('api', [process.execPath, apiMain, `${apiPort}`, join(this.dir, 'api.mdb')]);
    const operator = shardset('operator', ['operator', `--host=${LOOPBACK}`, `--port=${operatorPort}`]);
    await this.waitFor('the API server to answer', () => client.checkReady().then(() => true), stop);

    const peerTokenFile = join(this.dir, 'peer-token');
    writeFileSync(
      peerTokenFile,
      await requestToken(client, { namespace, name: 'default' }, PEER_AUDIENCE, TOKEN_SECONDS),
      { mode: 0o600 },
    );
    return {
      node: {
        client,
        supervisor,
        set: manifest.metadata,
        shardset,
        peerTokenFile,
        signal: this.running.signal,
      },
      api: { pid: api.pid, url: apiUrl },
      operator: { pid: operator.pid, url: `http://${LOOPBACK}:${operatorPort}` },
    };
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

  private async waitFor(
    what: string,
    condition: () => boolean | Promise<boolean>,
    stop: AbortSignal,
  ): Promise<void> {
    const check = async (): Promise<boolean> => {
      const dead = this.supervisor.processes.find(({ hasDied }) => hasDied);
      if (dead) throw new Error(`${dead.spec.name} exited while starting. Its last output:\n${dead.logTail}`);
      return Promise.resolve(condition()).catch(() => false);
    };
    if (!(await pollUntil(check, START_TIMEOUT_MS, stop))) throw new Error(`gave up waiting for ${what}`);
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
