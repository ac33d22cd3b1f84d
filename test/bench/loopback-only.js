// Restate's server looks for updates whatever its settings, so a whole comparison runs where there is only loopback.
import { fileURLToPath } from 'node:url';
import { Scope } from '../support/processes.js';

const LIMIT_MS = 15 * 60_000;
/** Root needs no user namespace, and in one could not start PostgreSQL as another user. */
const AS_USER = process.getuid() === 0 ? [] : ['--map-current-user', '--keep-caps'];

/** Runs a program of this folder, and returns the rows that it prints. */
export async function measureOnLoopback(scope, file) {
  const program = fileURLToPath(new URL(file, import.meta.url));
  const inside = ['sh', '-c', 'ip link set lo up && exec "$@"', 'sh', process.execPath, program];
  // The processes that it starts end with their namespace, however it ends. No outside database is in reach.
  const proc = scope.spawn(
    ['unshare', ...AS_USER, '--net', '--pid', '--mount-proc', '--kill-child', ...inside],
    {
      DATABASE_URL: '',
    },
  );
  const timer = setTimeout(() => proc.signal('SIGKILL'), LIMIT_MS);
  const code = await proc.exited;
  clearTimeout(timer);
  if (code !== 0)
    throw new Error(`the comparison ${code === null ? 'took too long' : 'failed'}:\n${proc.stderr}`);
  return JSON.parse(proc.stdout);
}

/** The whole of such a program: prints the rows that `compare` returns, and exits. */
export async function printRows(compare) {
  const scope = new Scope();
  try {
    console.log(JSON.stringify(await compare(scope)));
  } catch (error) {
    console.error(error);
    process.exitCode = 1;
  }
  await scope.close();
  process.exit();
}
