import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

/** Checks both loopbacks, or a sidecar could take another program on ::1 for its app. */
export async function isFree(port: number): Promise<boolean> {
  return (
    (await listenError(port, LOOPBACK)) === undefined && (await listenError(port, '::1')) !== 'EADDRINUSE'
  );
}

export async function requireFree(port: number): Promise<number> {
  if (await isFree(port)) return port;
  throw new Error(`port ${port} is in use; choose another --port, or 0 for free ones`);
}

/** If the port is taken, that is an error only for a set with a front door. Any other gets a free port instead. */
export async function doorPort(port: number, isNeeded: boolean): Promise<number> {
  if (isNeeded) return requireFree(port);
  return (await isFree(port)) ? port : reservePort();
}

async function listenError(port: number, host: string): Promise<string | undefined> {
  const server = createServer().listen(port, host);
  try {
    await once(server, 'listening');
    await once(server.close(), 'close');
    return undefined;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code ?? 'unknown';
  }
}

/** If the port is free, a UDP socket on the same number keeps other callers of this function off it until we exit. */
export async function tryToReserve(port: number): Promise<boolean> {
  const marker = createSocket('udp4').unref();
  const bound = once(marker, 'listening').then(
    () => true,
    () => false,
  );
  marker.bind(port, LOOPBACK);
  if ((await bound) && (await isFree(port))) return true;
  marker.close();
  return false;
}

/** A port that stays free while its process restarts. It lies below the range that the system hands out. */
export async function reservePort(): Promise<number> {
  for (let attempt = 0; attempt < 200; attempt++) {
    const port = randomInt(11_000, 32_000);
    if (await tryToReserve(port)) return port;
  }
  throw new Error('found no free port');
}
