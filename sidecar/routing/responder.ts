import { Bag, type Slot } from '../../core/data/bag.js';
import { Problem } from '../../core/errors.js';
import { grpcStatusOf, isGrpc } from '../../core/http/grpc.js';
import { ConditionVariable } from '../../runtime/waiting.js';
import { asProblem } from '../../runtime/http.js';
import type { Logger } from '../../runtime/log.js';
import type { CallFacts, CallKind } from '../reports/call-record.js';
import type { CallReport } from '../reports/call-report.js';
import type { CallReporter } from '../reports/call-reporter.js';
import {
  NotDelivered,
  problemResponse,
  type HttpResponse,
  type IncomingRequest,
  type RequestListener,
} from '../transport/messages.js';
import { Call, type CallLimits } from './call.js';

const isGrpcRequest = ({ protocol, headers }: IncomingRequest): boolean =>
  protocol === 'http2' && isGrpc(headers);

class OpenCall implements RequestListener {
  constructor(
    private readonly slot: Slot<Call>,
    private readonly closed: ConditionVariable,
  ) {}

  onAnswered(): void {
    this.slot.item.onAnswered();
  }

  onSlow(): void {
    this.slot.item.onSlow();
  }

  onClosed(): void {
    this.slot.leave();
    this.slot.item.onClosed();
    this.closed.notifyAll();
  }
}

/** Makes each proxied request a call, turns its outcome into a response, and knows which calls are open. */
export class Responder {
  /** Set once the sidecar is about to exit, or the port to close. */
  isFinishing = false;
  private readonly calls = new Bag<Call>();
  private readonly idle = new ConditionVariable();

  constructor(
    private readonly limits: CallLimits,
    private readonly reporter: CallReporter | undefined,
    private readonly log: Logger,
  ) {}

  /** Throws if the request's headers make no sense. */
  open(request: IncomingRequest, kind: CallKind, path: string, speaksGrpc = isGrpcRequest(request)): Call {
    const call = new Call(request, kind, path, speaksGrpc, this.limits);
    call.report = this.reporter?.begin(call);
    request.listener = new OpenCall(this.calls.place(call), this.idle);
    return call;
  }

  respond(call: Call, response: HttpResponse): void {
    call.noteResponse(response);
    call.report?.onResponse(response, call.subscription !== undefined);
    if (call.subscription) call.report = undefined;
    call.request.respond(response);
    if (this.isFinishing) call.subscription?.close();
  }

  /**
   * The response for a request that has failed, with its id. `facts` stands for one that never became a call. `shown` is
   * what the caller may know of the problem.
   */
  failure(facts: Call | CallFacts, problem: Problem, shown = problem): HttpResponse {
    const { request, isGrpc: speaksGrpc = isGrpcRequest(request) } = facts;
    this.reportOf(facts)?.onOutcome({
      status: shown.body.status,
      grpcStatus: speaksGrpc ? grpcStatusOf(shown.code) : undefined,
      error: problem.code,
      detail: problem.message,
    });
    return problemResponse(shown, request.requestId);
  }

  problemOf(error: unknown): Problem {
    return error instanceof NotDelivered
      ? new Problem('unavailable', error.message)
      : asProblem(error, this.log);
  }

  /** Ends the open subscriptions, and any that open from now on. */
  endSubscriptions(): void {
    this.isFinishing = true;
    for (const { subscription } of this.calls.items) subscription?.close();
  }

  /** Ends the subscriptions, and waits for the other calls. */
  async finish(timeoutMs: number): Promise<void> {
    this.endSubscriptions();
    await this.idle.waitFor(() => this.calls.size === 0, timeoutMs);
    for (const { request } of this.calls.items) request.destroy();
  }

  private reportOf(facts: Call | CallFacts): CallReport | undefined {
    return facts instanceof Call ? facts.report : this.reporter?.begin(facts);
  }
}
