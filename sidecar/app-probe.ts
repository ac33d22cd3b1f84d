import type { ProbeResult } from '../core/member/app-link.js';
import { Bell } from '../runtime/bell.js';
import { monotonicMs } from '../runtime/clock.js';
import { hostPort } from '../runtime/net.js';
import { probeHttp, probeTcp } from '../runtime/probes.js';

const INTERVAL_MS = 500;
const STARTUP_INTERVAL_MS = 100;

export type AppProtocol = 'http1' | 'h2c';

export interface AppAddress {
  /** Where the app was last found. Whoever finds it at another of `hosts` assigns that one. */
  host: string;
  /** Everywhere that it may listen. */
  readonly hosts: readonly string[];
  port: number;
  protocol: AppProtocol;
  healthPath: string | undefined;
}

export class AppProbe {
  private readonly bell = new Bell();
  private last: ProbeResult | undefined;

  constructor(
    private readonly app: AppAddress,
    private readonly onResult: (result: ProbeResult) => void,
  ) {}

  async probe(): Promise<void> {
    const { host, port, healthPath } = this.app;
    this.last = await (healthPath === undefined
      ? probeTcp(host, port)
      : probeHttp(hostPort(host, port), healthPath));
    this.onResult(this.last);
  }

  /** For a hint that the app has died, such as its event stream closing. */
  probeSoon(): void {
    this.bell.ring();
  }

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.bell.sleepUntil(
        monotonicMs() + (this.last === 'refused' ? STARTUP_INTERVAL_MS : INTERVAL_MS),
        signal,
      );
      await this.probe();
    }
  }
}
