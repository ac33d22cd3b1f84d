import { messageOf, Problem, type ErrorCode } from '../../core/errors.js';
import type { IngressRules, RuleResult } from '../../core/ingress/rules.js';
import { publicProblem, ingressHeaders } from '../../core/ingress/sanitize.js';
import { HEADER, headerValue, withoutHeader } from '../../core/http/headers.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';
import { throttledWarning, type Warn } from '../../runtime/throttle.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import type { Responder } from '../routing/responder.js';
import type { Router } from '../routing/router.js';
import {
  discard,
  problemResponse,
  type HttpResponse,
  type IncomingRequest,
  type RequestHandler,
} from '../transport/messages.js';

export interface IngressProxyOptions {
  set: AssignmentCache;
  router: Router;
  responder: Responder;
  metrics: SidecarMetrics;
  log: Logger;
}

/** The error of the owner's sidecar, if that and not the app made the response. */
function problemIn({ headers, body }: HttpResponse): Problem | undefined {
  const code = headerValue(headers, HEADER.error) as ErrorCode | undefined;
  return code && new Problem(code, `the owner answered ${Buffer.isBuffer(body) ? body.toString() : code}`);
}

/** Takes the front door's requests. The rules find each one's key, and nothing else in it is believed. */
export class IngressProxy implements RequestHandler {
  readonly upgrades = /^websocket$/i;
  /** Absent while the set has no front door. */
  rules: IngressRules | undefined;
  lastRequestAtMs = -Infinity;
  private readonly warn: Warn;

  constructor(private readonly options: IngressProxyOptions) {
    this.warn = throttledWarning(options.log);
  }

  handles(): boolean {
    return true;
  }

  handle(request: IncomingRequest): void {
    void this.serve(request);
  }

  private async serve(request: IncomingRequest): Promise<void> {
    const { responder, metrics } = this.options;
    const startedAtMs = monotonicMs();
    this.lastRequestAtMs = startedAtMs;
    request.isFromIngress = true;
    let verdict: RuleResult | undefined;
    let result = 'answered';
    try {
      const address = request.connection.socket.remoteAddress ?? 'unknown';
      verdict = this.rules?.evaluate(request.url, ingressHeaders(request.headers, address));
      if (!verdict || verdict.refusal)
        throw verdict?.refusal ?? new Problem('unavailable', 'the door is closed');
      request.headers = verdict.headers;
      await this.passOn(request, verdict.key);
    } catch (error) {
      const problem = verdict?.refusal ?? this.hideCause(responder.problemOf(error), request);
      result = request.isClosed ? 'hung_up' : problem.code;
      request.respond(problemResponse(problem));
    }
    metrics.calls.count('ingress', result, monotonicMs() - startedAtMs);
    metrics.ingress.count(verdict?.rule, result);
  }

  private async passOn(request: IncomingRequest, key: string | undefined): Promise<void> {
    const { set, router, responder } = this.options;
    const call = responder.open(request, request.url);
    const response = await (key === undefined ? router.withoutKey(set, call) : router.route(set, key, call));
    const problem = problemIn(response);
    if (problem) {
      discard(response);
      throw problem;
    }
    // An owner of 0.1.0 cannot tell an outside caller, and would give it a handle.
    response.headers = withoutHeader(response.headers, HEADER.session);
    responder.respond(call, response);
  }

  /** The cause goes to the log, and the caller gets only the kind of error. */
  private hideCause(problem: Problem, request: IncomingRequest): Problem {
    if (!request.isClosed)
      this.warn({ code: problem.code }, `a request at the front door failed: ${messageOf(problem)}`);
    return publicProblem(problem.code);
  }
}
