import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { subscribe } from 'node:diagnostics_channel';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { messageOf } from '../core/errors.js';
import { formatLink, NO_CHAIN, parseChain, type Chain } from '../core/routing/chain.js';
import { HEADER } from '../core/http/headers.js';
import { ShardSetError } from './error.js';
import { nextTurn } from './pace.js';
import { activeTrace, traceFrom, type Trace } from './trace.js';

const ID_PREFIX = randomBytes(6).toString('base64url');
/** Not all of 127.0.0.0/8, since Istio delivers outside traffic from 127.0.0.6. */
export const LOOPBACK_PATTERN = /^(::1|(::ffff:)?127\.0\.0\.1)$/;
const storage = new AsyncLocalStorage<CallContext>();
let idCount = 0;
let isFollowing = false;

export function newId(): string {
  const id = `${ID_PREFIX}${idCount.toString(36)}`;
  idCount++;
  return id;
}

/** The caller's async context, for a message's handler to run in. */
export function currentScope(): AsyncResource {
  return new AsyncResource('ShardSetMessage');
}

/** An `ask` that a handler is waiting for. */
export interface PendingAsk {
  /** Resolves to the links of the running handlers that the message is waiting for. It never rejects. */
  probe(chain: Chain, probeId: string): Promise<Chain>;
}

/** One run of a handler. The calls that it makes are made on its behalf, for as long as it runs. */
export class CallContext {
  /** Set by a durable shard, which cannot take a change back. */
  hasWritten = false;
  asks: Set<PendingAsk> | undefined;
  /** The probes that are passing through, so that none loops. */
  probes: Set<string> | undefined;
  /** That of the call, the message or the alarm that it handles. */
  trace: Trace | undefined;
  private hasEnded = false;

  constructor(
    readonly callers: Chain,
    /** The link that a sidecar gave the call, or what to make one from. Most calls never need it. */
    private own: string | { shard: number; key?: string },
    private readonly isOver?: () => boolean,
  ) {}

  static get current(): CallContext | undefined {
    return storage.getStore()?.acting;
  }

  /** A timer or promise that outlives its handler still sends as that handler. */
  static get currentSender(): string | undefined {
    return storage.getStore()?.sender;
  }

  /** Messages for one key keep their order if they have the same sender. */
  get sender(): string {
    return this.link;
  }

  /** The handler on whose behalf the code in this context acts just now. */
  get acting(): CallContext | undefined {
    return this.isRunning ? this : undefined;
  }

  get isRunning(): boolean {
    return !this.hasEnded && !this.isOver?.();
  }

  get link(): string {
    if (typeof this.own !== 'string') this.own = formatLink(newId(), this.own);
    return this.own;
  }

  get chain(): Chain {
    return this.isRunning ? [...this.callers, this.link] : NO_CHAIN;
  }

  run<T>(handler: () => T): T {
    return storage.run(this, handler);
  }

  end(): void {
    this.hasEnded = true;
  }
}

/** The context of a call that is made now, or that of a chain which the app has passed on by hand. */
export function contextFor(text: string | undefined): CallContext | undefined {
  if (text === undefined) return CallContext.current;
  try {
    const chain = parseChain(text);
    const link = chain.at(-1);
    return link === undefined ? undefined : new CallContext(chain.slice(0, -1), link);
  } catch (error) {
    throw new ShardSetError('bad_request', messageOf(error));
  }
}

/** Waits a turn first: a call that its handler does not wait for is no part of that handler's chain. */
export async function outgoingChain(context = CallContext.current): Promise<Chain> {
  if (!context) return NO_CHAIN;
  await nextTurn();
  return context.chain;
}

/** For a call, a message or an alarm that is made now. */
export function currentTrace(): Trace | undefined {
  return activeTrace() ?? CallContext.current?.trace;
}

/** Gives the app's own HTTP handlers a context too, whatever their framework, when a sidecar calls them. */
export function followRoutedRequests(): void {
  if (isFollowing) return;
  isFollowing = true;
  subscribe('http.server.request.start', (event) => {
    const { request, response } = event as { request: IncomingMessage; response: ServerResponse };
    const header = request.headers[HEADER.chain] as string | undefined;
    // The app may have a public port too.
    if (!header || !LOOPBACK_PATTERN.test(request.socket.remoteAddress ?? '')) return;
    try {
      const chain = parseChain(header);
      const isOver = (): boolean => response.writableEnded || response.destroyed;
      const context = new CallContext(chain.slice(0, -1), chain.at(-1) ?? '', isOver);
      context.trace = traceFrom((name) => request.headers[name]);
      storage.enterWith(context);
    } catch {
      // No sidecar sent this header, so the request is made on behalf of no call.
    }
  });
}
