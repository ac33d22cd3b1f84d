import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import { isatty } from 'node:tty';
import { Type, type Static } from '@sinclair/typebox';
import { isOn, type Exec } from '../core/kube/kubeconfig.js';
import { CREDENTIAL_PLUGIN_TIMEOUT_MS, MAX_CREDENTIAL_BYTES } from '../core/limits.js';
import { readUpTo } from '../core/routing/read.js';
import { isValid } from '../core/data/validate.js';

const optionalText = Type.Optional(Type.Union([Type.String(), Type.Null()]));
const ExecCredential = Type.Object({
  status: Type.Object({
    token: optionalText,
    clientCertificateData: optionalText,
    clientKeyData: optionalText,
    expirationTimestamp: optionalText,
  }),
});
export type Issued = Static<typeof ExecCredential>['status'];

function issuedIn(output: string): Issued | undefined {
  try {
    const response: unknown = JSON.parse(output);
    if (!isValid(ExecCredential, response)) return undefined;
    const { token, clientCertificateData, clientKeyData } = response.status;
    return token || (clientCertificateData && clientKeyData) ? response.status : undefined;
  } catch {
    return undefined; // The parser's message would quote the output.
  }
}

/** A kubeconfig's `exec` command, which prints credentials. Cloud providers' kubeconfigs all have one. */
export class ExecPlugin {
  private last: Issued | undefined;
  private running: Promise<Issued> | undefined;

  constructor(
    private readonly exec: Exec & { command: string },
    /** Told to a plugin that asks for it. */
    private readonly clusterInfo: () => Promise<object>,
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  /** Runs the command, unless what it gave last names an expiry that is still ahead and was not refused. */
  async credentials(wasRefused: boolean): Promise<Issued> {
    if (wasRefused) this.last = undefined;
    if (this.last && Date.parse(this.last.expirationTimestamp ?? '') > Date.now()) return this.last;
    this.running ??= this.run().finally(() => (this.running = undefined));
    this.last = await this.running;
    return this.last;
  }

  private async run(): Promise<Issued> {
    const { apiVersion, command, args = [], env = [], installHint, interactiveMode } = this.exec;
    const failure = (what: string): Error => new Error(`the credential plugin ${command} ${what}`);
    const interactive = interactiveMode !== 'Never' && isatty(0);
    if (interactiveMode === 'Always' && !interactive) throw failure('needs a terminal');
    const cluster = isOn(this.exec.provideClusterInfo) ? await this.clusterInfo() : undefined;

    const child = spawn(command, args, {
      env: {
        ...this.env,
        ...Object.fromEntries(env.map(({ name = '', value = '' }) => [name, value])),
        KUBERNETES_EXEC_INFO: JSON.stringify({
          kind: 'ExecCredential',
          apiVersion,
          spec: { cluster, interactive },
        }),
      },
      // A plugin tells the user on standard error where to log in.
      stdio: [interactive ? 'inherit' : 'ignore', 'pipe', 'inherit'],
    });
    // The call that waits has a deadline of its own. Once that has passed, the plugin must not hold up an exit.
    child.unref();
    (child.stdout as Socket).unref();
    const kill = (): void => void child.kill('SIGKILL');
    process.once('exit', kill);
    let timer: NodeJS.Timeout | undefined;
    const exited = new Promise<void>((resolve, reject) => {
      child.on('error', ({ code }: NodeJS.ErrnoException) =>
        reject(failure(`cannot be started (${code})${installHint ? `. ${installHint}` : ''}`)),
      );
      child.on('exit', (code, signal) =>
        code === 0 ? resolve() : reject(failure(`ended with ${code ?? signal}`)),
      );
    });
    const overdue = new Promise<never>((_resolve, reject) => {
      timer = setTimeout(
        () => reject(failure(`ran for over ${CREDENTIAL_PLUGIN_TIMEOUT_MS} ms`)),
        CREDENTIAL_PLUGIN_TIMEOUT_MS,
      ).unref();
    });
    const printed = readUpTo(child.stdout, MAX_CREDENTIAL_BYTES).then(
      (output) => output?.toString() ?? Promise.reject(failure(`printed over ${MAX_CREDENTIAL_BYTES} bytes`)),
    );
    try {
      const [, output] = await Promise.race([Promise.all([exited, printed]), overdue]);
      const issued = issuedIn(output);
      if (!issued) throw failure('printed no ExecCredential with a token, or a certificate and its key');
      return issued;
    } finally {
      clearTimeout(timer);
      process.off('exit', kill);
      kill();
      child.stdout.destroy();
    }
  }
}
