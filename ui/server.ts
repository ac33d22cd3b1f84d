import { readFileSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { Type, type Static } from '@sinclair/typebox';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { Problem } from '../core/errors.js';
import { MAX_DEV_PODS } from '../core/limits.js';
import { shortened, viewOf } from './rules/set-view.js';
import type { KubeObject } from '../core/kube/objects.js';
import { Choice } from '../core/resource/schema-parts.js';
import { validated } from '../core/data/validate.js';
import type { FollowedSet } from '../kube/followed-set.js';
import { Informer } from '../kube/informer.js';
import { EVENTS } from '../kube/resources.js';
import { sleep } from '../runtime/waiting.js';
import { monotonicMs } from '../runtime/clock.js';
import { createServer, listen } from '../runtime/http.js';
import { createLogger } from '../runtime/log.js';
import { ACTIONS, type PageEvent, type PageState } from './state.js';

const MAX_VIEWERS = 32;
const MAX_EVENTS = 30;
const FRAME_MS = 30;
/** Events and dev's pods notify nobody, so they are looked at this often. */
const POLL_MS = 250;
const FILES = {
  '/': ['../../ui/page/index.html', 'text/html'],
  '/style.css': ['../../ui/page/style.css', 'text/css'],
  '/page.js': ['page/page.js', 'text/javascript'],
} as const;
const ActionRequest = Type.Object(
  {
    action: Choice(ACTIONS),
    pod: Type.Optional(Type.String()),
    pods: Type.Optional(Type.Integer({ minimum: 1, maximum: MAX_DEV_PODS })),
    waitSeconds: Type.Optional(Type.Integer({ minimum: 1, maximum: 86_400 })),
  },
  // A script that misspells waitSeconds must not go on as if it had waited.
  { additionalProperties: false },
);
export type ActionRequest = Static<typeof ActionRequest>;

type KubeEvent = KubeObject & { type?: string; message?: string; lastTimestamp?: string };

export interface PageControls {
  pods(): NonNullable<PageState['pods']>;
  trouble(): string | undefined;
  act(request: ActionRequest): Promise<object>;
}

/** Other sites can make a browser call loopback, by a form or by a name that they point at it. */
function checkOrigin({ headers: { host = '', origin } }: FastifyRequest): void {
  if (/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host) && (origin === undefined || origin === `http://${host}`))
    return;
  throw new Problem('forbidden', 'this page answers only to itself, on localhost');
}

/** Serves the live page of one ShardSet. */
export class LivePage {
  private readonly log = createLogger('ui', 'silent');
  private readonly server: FastifyInstance = createServer(this.log);
  /** Each with the last state that it was sent. */
  private readonly viewers = new Map<ServerResponse, string>();
  private readonly running = new AbortController();
  private readonly events: Informer<KubeEvent>;

  constructor(
    private readonly set: FollowedSet,
    private readonly controls?: PageControls,
  ) {
    const { server, log } = this;
    const scope = {
      namespace: set.ref.namespace,
      fieldSelector: `involvedObject.kind=ShardSet,involvedObject.name=${set.ref.name}`,
    };
    this.events = new Informer<KubeEvent>({
      client: set.client,
      log,
      resource: EVENTS,
      scope,
      keep: (event) => event,
      onChange: () => undefined,
    });

    server.addHook('onRequest', (request, reply, done) => {
      checkOrigin(request);
      void reply.header(
        'content-security-policy',
        "default-src 'self'; img-src data:; frame-ancestors 'none'",
      );
      done();
    });
    for (const [path, [file, type]] of Object.entries(FILES)) {
      server.get(path, (_request, reply) =>
        reply.type(`${type}; charset=utf-8`).send(readFileSync(new URL(file, import.meta.url))),
      );
    }
    server.get('/state', (_request, reply) => {
      if (this.viewers.size >= MAX_VIEWERS) throw new Problem('overloaded', `${MAX_VIEWERS} pages are open`);
      const response = reply.hijack().raw.writeHead(200, { 'content-type': 'text/event-stream' });
      this.viewers.set(
        response.on('close', () => this.viewers.delete(response)),
        '',
      );
      this.push();
    });
    if (!controls) return;
    server.post('/actions', ({ body }) => controls.act(validated(ActionRequest, body, 'body')));
  }

  /** Returns the page's URL. */
  async listen(port: number): Promise<string> {
    const url = `http://127.0.0.1:${await listen(this.server, '127.0.0.1', port)}`;
    void this.events.run(this.running.signal);
    void this.keepPushing(this.running.signal);
    return url;
  }

  async close(): Promise<void> {
    this.running.abort();
    await this.server.close();
  }

  private async keepPushing(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.set.changed.sleepUntil(monotonicMs() + POLL_MS, signal);
      this.push();
      await sleep(FRAME_MS, signal);
    }
  }

  private push(): void {
    if (this.viewers.size === 0) return;
    const json = JSON.stringify(this.state());
    for (const [response, sent] of this.viewers) {
      // A slow viewer skips states, and so costs no memory.
      if (sent === json || response.writableNeedDrain) continue;
      response.write(`data: ${json}\n\n`);
      this.viewers.set(response, json);
    }
  }

  private state(): PageState {
    const { set, controls } = this;
    const view = set.current && viewOf(set.name, set.current);
    const moves = (view?.moves ?? []).map(({ at, from, shards, explanation }): PageEvent => {
      return { at, isWarning: false, message: `${from} gave up ${shortened(shards)}: ${explanation}.` };
    });
    const posted = this.events
      .all()
      .sort((a, b) => Number(b.metadata.resourceVersion) - Number(a.metadata.resourceVersion))
      .map(({ lastTimestamp, type, message }): PageEvent => ({
        at: lastTimestamp ?? '',
        isWarning: type === 'Warning',
        message: message ?? '',
      }));
    const events = [...posted, ...moves].sort((a, b) => b.at.localeCompare(a.at)).slice(0, MAX_EVENTS);
    const hasDoors = set.current?.spec.ingress !== undefined;
    const pods = controls?.pods().map((pod) => (hasDoors ? pod : { ...pod, ingressUrl: undefined }));
    return { view, events, trouble: set.trouble ?? controls?.trouble(), pods };
  }
}
