import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../../core/errors.js';
import { marksPath, unusableMarks } from './mark-location.js';

const TIMEOUT_MS = 60_000;
const CRASHES = ['SIGSEGV', 'SIGBUS', 'SIGABRT', 'SIGFPE', 'SIGILL', 'SIGTRAP'];

/** LMDB trusts its file, and a damaged one kills the process without a word. So another process goes first. */
export function checkMarksIntegrity(dir: string): void {
  const path = marksPath(dir);
  if (!existsSync(path)) return;
  const program = fileURLToPath(new URL('./integrity-check-main.js', import.meta.url));
  const { status, signal, stdout, error } = spawnSync(process.execPath, [program, dir], {
    stdio: ['ignore', 'pipe', 'ignore'],
    encoding: 'utf8',
    timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  if (status === 0) return;
  if (stdout) throw new Error(stdout);
  if (signal && CRASHES.includes(signal))
    throw unusableMarks(path, `reading the file crashed with ${signal}`);
  if (signal && error) throw unusableMarks(path, `the file was not read within ${TIMEOUT_MS / 1000} s`);
  const ending = error ? messageOf(error) : `the check ended with ${signal ?? `status ${status}`}`;
  throw new Error(`cannot check the fence marks in ${path}: ${ending}`);
}
