import { randomInt } from 'node:crypto';
import { refKey } from '../core/names.js';
import { sleep } from '../runtime/bell.js';
import type { DevCluster } from './cluster.js';
import type { DevDeployment } from './deployment.js';
import { renderCluster } from './screen.js';

const FRAME_MS = 100;
const KEYS = 'Keys: [a]dd a pod  [d]elete  [k]ill  [f]reeze or thaw  [r]oll all  [q]uit';
const ENTER_SCREEN = '\x1b[?1049h\x1b[?25l';
const LEAVE_SCREEN = '\x1b[?25h\x1b[?1049l';

function act(key: string, deployment: DevDeployment): Promise<unknown> | undefined {
  const pods = deployment.running;
  const last = pods.at(-1);
  if (key === 'a') return deployment.add();
  if (key === 'r') return deployment.roll();
  if (key === 'd') return last && deployment.remove(last);
  if (key === 'k') return last && deployment.kill(pods[randomInt(pods.length)] ?? last);
  if (key === 'f') (pods.find(({ frozen }) => frozen) ?? last)?.toggleFreeze();
  return undefined;
}

function hints(cluster: DevCluster, deployment: DevDeployment | undefined, runsCounter: boolean): string[] {
  const pod = deployment?.running.find(({ ready }) => ready);
  if (!pod) return [];
  return [
    `  curl '${pod.url}/v1/locate?key=alice'`,
    `  curl -N '${pod.url}/v1/events?observe=true'`,
    ...(runsCounter ? [`  curl -X POST ${pod.appUrl}/counters/alice`] : []),
    `  tail -f ${cluster.supervisor.dir}/*.log`,
  ];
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
      const change = deployment && act(key, deployment);
      if (change) cluster.attempt(change);
    }
  });

  let shown = '';
  try {
    while (!quit && !hasFailed() && !stop.aborted) {
      const { metadata, spec } = cluster.options.manifest;
      const { assignments, deployment } = cluster;
      const colour = stdout.isTTY && stdout.hasColors();
      const lines = [
        ...renderCluster({
          name: refKey(metadata),
          shards: spec.shards,
          assignments,
          pods: deployment?.slots ?? new Map(),
          colour,
        }),
        '',
        ...hints(cluster, live(), runsCounter),
        '',
        ...(cluster.fault === undefined ? [] : [`error: ${cluster.fault}`]),
        KEYS,
      ];
      const frame = stdout.isTTY ? `\x1b[H${lines.join('\x1b[K\n')}\x1b[J` : `${lines.join('\n')}\n\n`;
      if (frame !== shown) stdout.write((shown = frame));
      await sleep(FRAME_MS, stop);
    }
  } finally {
    if (stdout.isTTY) stdout.write(LEAVE_SCREEN);
    if (stdin.isTTY) stdin.setRawMode(false);
    stdin.destroy();
  }
  if (hasFailed()) await starting;
}
