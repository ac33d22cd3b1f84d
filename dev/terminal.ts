import { sleep } from '../runtime/waiting.js';
import { printable } from '../ui/rules/text.js';
import type { Action } from '../ui/rules/page-state.js';
import type { DevCluster } from './cluster.js';
import type { DevDeployment } from './deployment.js';
import { renderCluster } from './screen.js';

const FRAME_MS = 100;
const KEYS = 'Keys: [a]dd a pod  [d]elete  [k]ill  [f]reeze or thaw  [r]oll all  [q]uit';
const ACTION_KEYS: Record<string, Action> = { a: 'add', d: 'delete', k: 'kill', f: 'freeze', r: 'roll' };
const ENTER_SCREEN = '\x1b[?1049h\x1b[?25l';
const LEAVE_SCREEN = '\x1b[?25h\x1b[?1049l';

function hints(cluster: DevCluster, deployment: DevDeployment | undefined, runsCounter: boolean): string[] {
  const { awaited = 'the start', logDir } = cluster.supervisor;
  const logs = `Logs: ${logDir}`;
  if (!deployment) return [`Waiting for ${awaited}...`, logs];
  const pod = deployment.running.find(({ ready }) => ready);
  if (!pod) return [logs];
  return [
    ...(cluster.hasDoors ? [`Front door: ${cluster.ingressUrl}`] : []),
    `Live page: ${cluster.pageUrl}`,
    `  curl '${pod.url}/v1/locate?key=alice'`,
    `  curl -N '${pod.url}/v1/events?observe=true'`,
    ...(runsCounter ? [`  curl -X POST ${pod.appUrl}/counters/alice`] : []),
    `  npx shardset status --kubeconfig ${cluster.plane?.description.kubeconfig}`,
    logs,
    `  tail -f ${logDir}/*.log`,
  ];
}

/** With no map to show them in, each notice goes to stderr when it appears. */
export async function printNotices(cluster: DevCluster, stop: AbortSignal): Promise<void> {
  let shown: string[] = [];
  while (!stop.aborted) {
    const { notices } = cluster;
    for (const notice of notices) if (!shown.includes(notice)) process.stderr.write(`${notice}\n`);
    shown = notices;
    await sleep(FRAME_MS, stop);
  }
}

/** Shows the live shard map and takes keys, from the start until the user quits or the signal fires. */
export async function runTerminal(
  cluster: DevCluster,
  starting: Promise<unknown>,
  runsCounter: boolean,
  stop: AbortSignal,
): Promise<void> {
  const { stdin, stdout } = process;
  let quit = false;
  let phase: 'starting' | 'running' | 'failed' = 'starting';
  starting.then(
    () => (phase = 'running'),
    () => (phase = 'failed'),
  );
  const live = (): DevDeployment | undefined => (phase === 'running' ? cluster.deployment : undefined);
  const hasFailed = (): boolean => phase === 'failed';
  if (stdin.isTTY) stdin.setRawMode(true);
  if (stdout.isTTY) stdout.write(ENTER_SCREEN);
  stdin.setEncoding('utf8').on('data', (keys: string) => {
    for (const key of keys) {
      // In raw mode, Ctrl-C arrives as a character.
      quit ||= key === 'q' || key === '\x03';
      const deployment = live();
      const action = ACTION_KEYS[key];
      if (deployment && action) deployment.attempt(cluster.controls?.act({ action }) ?? Promise.resolve());
    }
  });

  let shown = '';
  try {
    while (!quit && !hasFailed() && !stop.aborted) {
      const checked = live() && (await cluster.checked?.snapshot());
      const fault = live()?.fault ?? (live() && cluster.set?.trouble);
      const colour = stdout.isTTY && stdout.hasColors();
      const lines = [
        ...renderCluster(cluster, checked, colour),
        '',
        ...hints(cluster, live(), runsCounter),
        ...cluster.notices,
        '',
        ...(fault === undefined ? [] : `error: ${fault}`.split('\n').map(printable)),
        KEYS,
      ];
      const frame = stdout.isTTY ? `\x1b[H${lines.join('\x1b[K\n')}\x1b[J` : `${lines.join('\n')}\n\n`;
      if (frame !== shown) stdout.write(frame);
      shown = frame;
      await sleep(FRAME_MS, stop);
    }
  } finally {
    if (stdout.isTTY) stdout.write(LEAVE_SCREEN);
    if (stdin.isTTY) stdin.setRawMode(false);
    stdin.destroy();
  }
  if (hasFailed()) await starting;
}
