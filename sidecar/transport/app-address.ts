export type AppProtocol = 'http1' | 'h2c';

export interface AppAddress {
  /** Where the app was last found. Whoever finds it at another of `hosts` assigns that one. */
  host: string;
  /** Everywhere that it may listen. */
  readonly hosts: readonly string[];
  port: number;
  protocol: AppProtocol;
  healthPath: string | undefined;
  /** Only without a `healthPath`. Any response to a GET of it passes, and the app has `busyMs` to give one. */
  livenessPath?: string;
  /** How long a busy app may be silent before it is probed like any other. */
  busyMs: number;
}
