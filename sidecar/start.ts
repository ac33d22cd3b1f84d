import { createLogger } from '../runtime/log.js';
import { Sidecar, type SidecarOptions } from './sidecar.js';

/** The entry of the bundle `start.cjs`. Its classes are copies, so only plain data and signals may cross. */
export async function runSidecar(
  options: Omit<SidecarOptions, 'log'> & { logLevel: string },
  stop: AbortSignal,
): Promise<void> {
  await new Sidecar({ ...options, log: createLogger('sidecar', options.logLevel) }).run(stop);
}
