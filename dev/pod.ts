import { join } from 'node:path';
import { request } from 'undici';
import type { ObjectRef } from '../core/kube/names.js';
import type { Pod } from '../core/kube/objects.js';
import { PODS } from '../kube/resources.js';
import { sleep } from '../runtime/waiting.js';
import { monotonicMs } from '../runtime/clock.js';
import { anyOf, hostPort, LOOPBACKS } from '../runtime/net.js';
import { probeHttp, probeTcp } from '../runtime/probes.js';
import type { ControlPlane } from './control-plane.js';
import { LOOPBACK, reservePort } from './ports.js';
import type { Supervised, Supervisor } from './processes.js';

const GRACE_MS = 30_000;
/** An app that starts within this is not worth a message. */
const SLOW_START_MS = 3000;

export interface PodPorts {
  sidecar: number;
  peer: number;
  app: number;
  ingress: number;
}

export async function freePodPorts(): Promise<PodPorts> {
  return {
    sidecar: await reservePort(),
    peer: await reservePort(),
    app: await reservePort(),
    ingress: await reservePort(),
  };
}

export const POD_SPEC = { nodeName: 'dev', containers: [{ name: 'app' }] };

export interface DevNode extends ControlPlane {
  supervisor: Supervisor;
  set: ObjectRef;
  signal: AbortSignal;
}

export interface PodTemplate {
  appCommand: readonly string[];
  appEnv: NodeJS.ProcessEnv;
  /** Whether the app listens on PORT. */
  hasPort: boolean;
  proxyOnly: boolean;
}

/** Stands in for the kubelet for one pod: runs its two processes, reports its readiness, and ends it in order. */
export class DevPod {
  readonly name: string;
  readonly url: string;
  readonly ingressUrl: string;
  readonly sidecar: Supervised;
  app: Supervised | undefined;
  ready = false;
  frozen = false;
  ending = false;
  private appHost: string = LOOPBACK;
  /** The app's process that was seen to listen. */
  private listeningPid: number | undefined;
  private awaitedSinceMs: number | undefined;

  constructor(
    readonly object: Pod,
    readonly ports: PodPorts,
    private readonly template: PodTemplate,
    private readonly node: DevNode,
  ) {
    const { name, uid } = object.metadata;
    this.name = name;
    this.url = `http://${LOOPBACK}:${ports.sidecar}`;
    this.ingressUrl = `http://${LOOPBACK}:${ports.ingress}`;
    this.sidecar = node.shardset(`${name}.sidecar`, [
      'sidecar',
      `--set=${node.set.name}`,
      `--pod-name=${name}`,
      `--pod-uid=${uid}`,
      `--pod-ip=${LOOPBACK}`,
      `--port=${ports.sidecar}`,
      `--peer-port=${ports.peer}`,
      `--ingress-port=${ports.ingress}`,
      `--data-dir=${join(node.supervisor.dir, name)}`,
      `--peer-token-file=${node.peerTokenFile}`,
      `--proxy-only=${template.proxyOnly}`,
      ...(template.hasPort ? [`--app-port=${ports.app}`] : []),
    ]);
    void this.keepStatus();
  }

  get appUrl(): string {
    return `http://${hostPort(this.appHost, this.ports.app)}`;
  }

  /** What to tell the user about an app that is slow to listen. */
  get waitNotice(): string | undefined {
    if (this.ending || monotonicMs() < (this.awaitedSinceMs ?? Infinity) + SLOW_START_MS) return undefined;
    const log = join(this.node.supervisor.dir, `${this.name}.app.log`);
    return `Waiting for the app of ${this.name} to listen on ${anyOf(LOOPBACKS, this.ports.app)} ($PORT). Its output is in ${log}`;
  }

  describe(): object {
    const { name, url, appUrl, ingressUrl, ports, sidecar, app } = this;
    return {
      name,
      url,
      appUrl,
      peerUrl: `http://${LOOPBACK}:${ports.peer}`,
      ingressUrl,
      sidecarPid: sidecar.pid,
      appPid: app?.pid,
    };
  }

  toggleFreeze(): void {
    this.frozen = !this.frozen;
    for (const each of [this.sidecar, this.app]) each?.signal(this.frozen ? 'SIGSTOP' : 'SIGCONT');
  }

  /** In Kubernetes' order: deletionTimestamp, preStop, SIGTERM to the app, SIGTERM to the sidecar. */
  async terminate(): Promise<void> {
    this.ending = true;
    if (this.frozen) this.toggleFreeze();
    await this.delete(GRACE_MS / 1000);
    const signal = AbortSignal.timeout(GRACE_MS);
    await request(`http://${LOOPBACK}:${this.ports.peer}/v1/prestop`, { signal }).then(
      ({ body }) => body.dump(),
      () => undefined, // A hook that fails does not stop the termination.
    );
    await this.end(GRACE_MS, 'Succeeded');
  }

  async kill(): Promise<void> {
    this.ending = true;
    await this.end(0, 'Failed');
  }

  private async end(graceMs: number, phase: string): Promise<void> {
    // In a kill the sidecar goes first, or it might see its app die and hand its shards over in good order.
    const inOrder = graceMs > 0 ? [this.app, this.sidecar] : [this.sidecar, this.app];
    for (const each of inOrder) await each?.stop(graceMs);
    await this.report(phase, false, { terminated: { reason: graceMs > 0 ? 'Completed' : 'Error' } });
    await this.delete(0);
  }

  private async keepStatus(): Promise<void> {
    const { supervisor, signal } = this.node;
    const { appCommand, appEnv, hasPort } = this.template;
    let reported: boolean | undefined;
    while (!this.ending && !signal.aborted) {
      const sidecarReady = (await probeHttp(LOOPBACK, this.ports.peer, '/readyz')) === 'ok';
      if (this.ending || signal.aborted) return;
      // Like a native sidecar, ours is up before the app starts.
      if (sidecarReady) {
        const env = {
          ...process.env,
          ...appEnv,
          PORT: `${this.ports.app}`,
          SHARDSET_URL: this.url,
          POD_NAME: this.name,
        };
        this.app ??= supervisor.start({ name: `${this.name}.app`, command: appCommand, options: { env } });
      }
      const appReady = hasPort ? await this.appListens() : this.app?.pid !== undefined;
      if (appReady) this.awaitedSinceMs = undefined;
      else if (hasPort && this.app?.hasRun) this.awaitedSinceMs ??= monotonicMs();
      const ready = sidecarReady && appReady;
      if (ready !== reported && !this.ending) {
        // An API server that is down hears of it on a later round.
        reported = await this.report('Running', ready, { running: {} }).then(
          () => ready,
          () => undefined,
        );
      }
      this.ready = reported === true;
      await sleep(ready ? 500 : 50, signal);
    }
  }

  /** Probes only until the process has listened once, since more connections would fill a busy app's backlog. */
  private async appListens(): Promise<boolean> {
    const pid = this.app?.pid;
    if (pid === undefined) return false;
    for (const host of LOOPBACKS) {
      if (pid !== this.listeningPid && (await probeTcp(host, this.ports.app)) === 'ok')
        [this.listeningPid, this.appHost] = [pid, host];
    }
    return pid === this.listeningPid;
  }

  private async report(phase: string, ready: boolean, state: object): Promise<void> {
    const status = {
      phase,
      podIP: LOOPBACK,
      conditions: [{ type: 'Ready', status: ready ? 'True' : 'False' }],
      containerStatuses: [{ name: 'app', state }],
    };
    await this.node.client.patch(PODS, this.object.metadata, { status }, 'status');
  }

  private delete(gracePeriodSeconds: number): Promise<void> {
    const metadata = { ...this.object.metadata, resourceVersion: undefined };
    return this.node.client.delete(PODS, { metadata }, gracePeriodSeconds);
  }
}
