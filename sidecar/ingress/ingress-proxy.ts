import { messageOf, Problem, type ErrorCode } from '../../core/errors.js';
import { wrapIssuedIds } from '../../core/ingress/issued-ids.js';
import type { Accepted, IngressRules, RuleResult } from '../../core/ingress/rules.js';
import { publicProblem, ingressHeaders } from '../../core/ingress/sanitize.js';
import { HEADER, headerValue, withoutHeader } from '../../core/http/headers.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';
import { throttledWarning, type Warn } from '../../runtime/throttle.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import { describeCall, type CallFacts } from '../reports/call-record.js';
import type { Call } from '../routing/call.js';
import type { Responder } from '../routing/responder.js';
import {
  discard,
  type HttpResponse,
  type IncomingRequest,
  type RequestHandler,
} from '../transport/messages.js';
import { detailOf } from '../transport/responses.js';
import { routeFirstRequest, type FirstRequestOptions } from './first-requests.js';
import { healthResponse } from './health.js';

export interface IngressProxyOptions extends FirstRequestOptions {
  /** Whether a balancer should send requests here. */
  isHealthy: () => boolean;
  responder: Responder;
  metrics: SidecarMetrics;
  log: Logger;
}

/** The error of the owner's sidecar, if that and not the app made the response. */
function problemIn(response: HttpResponse): Problem | undefined {
  const code = headerValue(response.headers, HEADER.error) as ErrorCode | undefined;
  return code && new Problem(code, `at the owner: ${detailOf(response, code)}`);
}

/** Takes the front door's requests. The rules find each one's key, and nothing else in it is believed. */
export class IngressProxy implements RequestHandler {
  readonly upgrades = /^websocket$/i;
  /** Absent while the set has no front door. */
  rules: IngressRules | undefined;
  lastRequestAtMs = -Infinity;
  private readonly warn: Warn;
  private readonly warnOfUpgrade: Warn;
  private readonly warnOfCookie: Warn;

  constructor(private readonly options: IngressProxyOptions) {
    this.warn = throttledWarning(options.log);
    this.warnOfUpgrade = throttledWarning(options.log);
    this.warnOfCookie = throttledWarning(options.log);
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
    request.isFromIngress = true;
    let verdict: RuleResult | undefined;
    let call: Call | undefined;
    let result = 'answered';
    try {
      const address = request.connection?.socket.remoteAddress ?? 'unknown';
      const { rules } = this;
      if (!rules) throw new Problem('unavailable', 'the door is closed');
      verdict = rules.evaluate(request.url, ingressHeaders(request.headers, address), request);
      // A health check takes no room, and is not the traffic that keeps a leaving door open.
      if (!verdict.refusal && verdict.isHealthCheck)
        return request.respond(healthResponse(request, this.options.isHealthy()));
      this.lastRequestAtMs = startedAtMs;
      if (verdict.refusal) throw verdict.refusal;
      if (verdict.whyCookieDropped)
        this.warnOfCookie({}, `the front door kept a cookie from the app: ${verdict.whyCookieDropped}`);
      request.headers = verdict.headers;
      call = responder.open(request, 'ingress', request.url);
      call.rule = verdict.rule;
      await this.passOn(call, rules, verdict);
    } catch (error) {
      const facts: CallFacts = call ?? this.refused(request, verdict);
      const problem = responder.problemOf(error);
      const shown = verdict?.refusal ?? this.hideCause(problem, facts);
      result = request.isClosed ? 'hung_up' : shown.code;
      request.respond(responder.failure(facts, problem, shown));
    }
    metrics.calls.count('ingress', result, monotonicMs() - startedAtMs);
    metrics.ingress.count(verdict?.rule, result);
  }

  private async passOn(call: Call, rules: IngressRules, verdict: Accepted): Promise<void> {
    const { responder } = this.options;
    const response = await this.route(call, rules, verdict);
    const problem = problemIn(response);
    if (problem) {
      discard(response);
      throw problem;
    }
    // An owner of 0.1.0 cannot tell an outside caller, and would give it a handle.
    response.headers = withoutHeader(response.headers, HEADER.session);
    if (response.status === 101 && verdict.key === undefined) this.noteUpgradeWithoutKey(rules);
    responder.respond(call, response);
  }

  private route(call: Call, rules: IngressRules, { key, issued }: Accepted): Promise<HttpResponse> {
    const { set, router } = this.options;
    if (issued) return this.routeWithIssuedIds(call, rules, key, issued);
    return key === undefined ? router.withoutKey(set, call) : router.route(set, key, call);
  }

  private async routeWithIssuedIds(
    call: Call,
    { issuing }: IngressRules,
    given: string | undefined,
    { sentIds, isKeyFromEnvelope }: NonNullable<Accepted['issued']>,
  ): Promise<HttpResponse> {
    const { set, router } = this.options;
    if (isKeyFromEnvelope) call.sessionStep = 'later';
    const { key, response } =
      given === undefined
        ? await routeFirstRequest(this.options, call)
        : { key: given, response: await router.route(set, given, call) };
    response.headers = wrapIssuedIds(issuing, response.headers, { key, sentIds }, Date.now());
    return response;
  }

  /** Two clients that name their document only inside the WebSocket would each get their own, and see no error. */
  private noteUpgradeWithoutKey({ names }: IngressRules): void {
    this.options.metrics.ingress.upgradesWithoutKey.inc();
    this.warnOfUpgrade(
      { keyFrom: names },
      'a WebSocket opened with no key, so others for the same thing may reach other pods. Put its key in its URL',
    );
  }

  private refused(request: IncomingRequest, verdict: RuleResult | undefined): CallFacts {
    const mayHaveKey = this.rules?.ingress.keyFrom.some(({ path }) => path !== undefined) ?? true;
    return { request, kind: 'ingress', rule: verdict?.rule, path: mayHaveKey ? undefined : request.url };
  }

  /** The cause goes to the log, and the caller gets only the kind of error. */
  private hideCause(problem: Problem, facts: CallFacts): Problem {
    if (!facts.request.isClosed)
      this.warn(
        { code: problem.code, ...describeCall(facts) },
        `a request at the front door failed: ${messageOf(problem)}`,
      );
    return publicProblem(problem.code);
  }
}
