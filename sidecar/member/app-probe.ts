import type { Socket } from 'node:net';
import { FAILURES_TO_UNHEALTHY, type ProbeResult } from '../../core/member/app-link.js';
import { ConditionVariable } from '../../runtime/waiting.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';
import { anyOf, hostPort } from '../../runtime/net.js';
import {
  dial,
  getH2c,
  getHttp1,
  PROBE_TIMEOUT_MS,
  type Dialed,
  type HealthResponse,
} from '../../runtime/probes.js';
import type { AppAddress } from '../transport/app-address.js';
import { AppTraffic } from './app-traffic.js';

const INTERVAL_MS = 500;
const STARTUP_INTERVAL_MS = 100;
/** Apps log each request, so a liveness path is asked about as often as a kubelet does it. */
const LIVENESS_INTERVAL_MS = 5000;
/** The other hosts are loopbacks, which reply at once unless a firewall drops the attempt. */
const OTHER_HOST_TIMEOUT_MS = 50;
const LATE_RESPONSE_MS = { least: 10_000, most: 60_000 };

/** A run of probes that the app has neither answered nor closed. */
interface Silence {
  sinceMs: number;
  /** The app may be at work on a call. Once false, it stays so. */
  wasBusy: boolean;
  timeouts: number;
}

/**
 * Each connection that a busy app has yet to accept takes a place in its listen backlog, which may have only six.
 * So a probe stays open until the app gets to it, and no other is sent meanwhile. A crash still shows at once,
 * because the kernel resets the connections that wait at a listener which closes.
 */
export class AppProbe {
  private readonly changed = new ConditionVariable();
  private readonly traffic: AppTraffic;
  /** The latest probe, until the app has dealt with it. */
  private pending: Socket | undefined;
  private silence: Silence | undefined;
  private nextAtMs = 0;
  private nextLivenessAtMs = 0;
  /** The probe that is pending is a GET of the liveness path. */
  private isAskingLiveness = false;
  private isHinted = false;
  private wasDropped = false;
  /** The app has shown that it closes a probe when it gets to it. */
  private closesProbes = false;
  /** A server that takes one call at a time cannot keep connections alive, and says so in its responses. */
  private mayBeSerial = false;
  private last: ProbeResult | undefined;

  constructor(
    private readonly app: AppAddress,
    private readonly log: Logger,
    private readonly onResult: (result: ProbeResult) => void,
  ) {
    this.traffic = new AppTraffic(app);
  }

  async probe(signal?: AbortSignal): Promise<void> {
    const { healthPath, livenessPath } = this.app;
    this.isHinted = false;
    this.isAskingLiveness = false;
    this.abandon();
    const dialed = await this.connect();
    this.nextAtMs = monotonicMs() + (dialed === 'refused' ? STARTUP_INTERVAL_MS : INTERVAL_MS);
    // Room in a backlog that was full shows that the app accepts connections.
    if (this.wasDropped && dialed !== 'dropped') this.silence = undefined;
    this.wasDropped = dialed === 'dropped';
    if (dialed === 'refused' || dialed === 'failed') {
      this.silence = undefined;
      if (dialed === 'refused') {
        this.closesProbes = false;
        this.mayBeSerial = false;
      }
      return this.report(dialed);
    }
    this.pending = dialed === 'dropped' ? undefined : dialed;
    this.traffic.noteProbe(this.pending);
    const wasSilent = this.silence !== undefined;
    this.silence ??= { sinceMs: monotonicMs(), wasBusy: this.mayBeBusy, timeouts: 0 };
    if (dialed === 'dropped') {
      if (this.isBusy()) this.nextAtMs = 0;
      else this.report('failed');
    } else if (healthPath !== undefined) await this.askHealth(dialed, healthPath, signal);
    else if (livenessPath !== undefined && (wasSilent || monotonicMs() >= this.nextLivenessAtMs))
      await this.askLiveness(dialed, livenessPath, signal);
    else this.ping(dialed);
  }

  /** For a hint that the app has died, such as its event stream closing. */
  probeSoon(): void {
    this.isHinted = true;
    this.changed.notifyAll();
  }

  async run(signal: AbortSignal): Promise<void> {
    this.traffic.start();
    while (!signal.aborted) {
      await this.changed.waitFor(() => this.isHinted, this.nextAtMs - monotonicMs(), signal);
      await this.awaitPending(signal);
      if (!signal.aborted) await this.probe(signal);
    }
    this.abandon();
    this.traffic.stop();
  }

  private async connect(): Promise<Dialed> {
    const { host, hosts, port } = this.app;
    // A dropped attempt would notice a crash only when the kernel repeats it, a whole second later.
    const wasBusy = this.silence?.wasBusy ?? this.mayBeBusy;
    const dialed = await dial(host, port, wasBusy ? INTERVAL_MS : PROBE_TIMEOUT_MS);
    if (dialed !== 'refused' && dialed !== 'failed') return dialed;
    for (const other of hosts.filter((each) => each !== host)) {
      const found = await dial(other, port, OTHER_HOST_TIMEOUT_MS);
      // Any error here, such as that of a host with no IPv6, means only that the app is not there.
      if (typeof found === 'string') continue;
      this.app.host = other;
      this.log.info({ address: hostPort(other, port) }, 'found the app');
      return found;
    }
    return dialed;
  }

  /** Our half is closed at once, so that the app never waits for a request. */
  private ping(socket: Socket): void {
    socket.on('close', (hadError) => {
      if (this.settle(socket) && !hadError) this.closesProbes = true;
    });
    socket.end().resume();
    this.report('ok');
  }

  private async askHealth(socket: Socket, path: string, signal: AbortSignal | undefined): Promise<void> {
    let result: ProbeResult = 'failed';
    void this.get(socket, path).then((response) => {
      if (!this.settle(socket)) return;
      if (response) this.mayBeSerial = response.closes;
      if (response?.passed || this.isAskingLiveness) result = 'ok';
    });
    const isOver = (): boolean => !this.pending;
    if (!(await this.changed.waitFor(isOver, PROBE_TIMEOUT_MS, signal)))
      await this.waitWhileBusy(isOver, signal);
    if (signal?.aborted) return;
    if (this.pending && this.silence) {
      this.silence.timeouts++;
      this.nextAtMs = monotonicMs() + INTERVAL_MS;
    }
    this.report(result);
  }

  /** Only silence fails, since the path was written for the kubelet: it may want headers, or judge more than the process. */
  private async askLiveness(socket: Socket, path: string, signal: AbortSignal | undefined): Promise<void> {
    this.nextLivenessAtMs = monotonicMs() + LIVENESS_INTERVAL_MS;
    this.isAskingLiveness = true;
    if (!this.isBusy()) return this.askHealth(socket, path, signal);
    void this.get(socket, path).then(() => this.settle(socket));
    this.report('ok');
  }

  private get(socket: Socket, path: string): Promise<HealthResponse | undefined> {
    const { host, port, protocol } = this.app;
    return (protocol === 'h2c' ? getH2c : getHttp1)(socket, hostPort(host, port), path);
  }

  private async awaitPending(signal: AbortSignal): Promise<void> {
    // An app need not close a TCP probe, so one that is still open is followed by the GET.
    if (this.app.livenessPath !== undefined && !this.isAskingLiveness) return;
    if (this.isAskingLiveness && this.isBusy()) {
      await this.waitWhileBusy(() => !this.pending, signal);
    } else if (this.app.healthPath === undefined && !this.isAskingLiveness) {
      // An app that never closes a probe may hold this one though it has closed its port.
      await this.waitWhileBusy(() => !this.pending || (this.isHinted && !this.closesProbes), signal);
    } else if (this.silence && this.silence.timeouts >= FAILURES_TO_UNHEALTHY) {
      // The verdict is in, and more probes would only fill the backlog. A late response prompts the next.
      const silentMs = monotonicMs() - this.silence.sinceMs;
      const waitMs = Math.min(Math.max(silentMs, LATE_RESPONSE_MS.least), LATE_RESPONSE_MS.most);
      await this.changed.waitFor(() => !this.pending, waitMs, signal);
    }
  }

  private async waitWhileBusy(isOver: () => boolean, signal: AbortSignal | undefined): Promise<void> {
    while (!isOver() && !signal?.aborted && this.isBusy())
      await this.changed.waitFor(isOver, INTERVAL_MS, signal);
  }

  /** A health path is there to catch a frozen app quickly, so only a call ahead of it in line excuses it. */
  private get mayBeBusy(): boolean {
    const { busyMs, healthPath } = this.app;
    return busyMs > 0 && (healthPath === undefined || (this.mayBeSerial && this.traffic.hasConnections));
  }

  private isBusy(): boolean {
    const { silence } = this;
    if (!silence?.wasBusy) return false;
    const quietSinceMs = Math.max(silence.sinceMs, this.traffic.lastHeardMs());
    silence.wasBusy = monotonicMs() < quietSinceMs + this.app.busyMs;
    return silence.wasBusy;
  }

  /** The app has answered, closed or reset this probe. Returns false for one that we had given up. */
  private settle(socket: Socket): boolean {
    if (socket !== this.pending) return false;
    this.abandon();
    this.silence = undefined;
    this.changed.notifyAll();
    return true;
  }

  private abandon(): void {
    this.pending?.destroy();
    this.pending = undefined;
  }

  private report(result: ProbeResult): void {
    const { host, hosts, port, healthPath, livenessPath } = this.app;
    const path = healthPath ?? livenessPath;
    if (result !== this.last && result === 'refused')
      this.log.info(`waiting for the app to listen on ${anyOf(hosts, port)}`);
    if (result !== this.last && result === 'failed') {
      const what = path === undefined ? 'accept a connection' : `pass GET ${path}`;
      this.log.info(`waiting for the app at ${hostPort(host, port)} to ${what}`);
    }
    this.last = result;
    this.onResult(result);
  }
}
