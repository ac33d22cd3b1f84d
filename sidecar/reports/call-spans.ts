import { ROOT_CONTEXT, SpanKind, trace, type Context, type Span, type Tracer } from '@opentelemetry/api';
import { monotonicMs } from '../../runtime/clock.js';
import {
  describeCall,
  isServerFault,
  type CallFacts,
  type CallRecord,
  type HopTarget,
  type Wait,
} from './call-record.js';
import type { CallSpans, Hop } from './call-report.js';
import {
  clientAttributes,
  endSpan,
  requestAttributes,
  serverAttributes,
  spanName,
} from './span-attributes.js';

/** A nested call can be tried hundreds of times, and would push other calls' spans out of the queue. */
const MAX_CHILDREN = 64;
const NO_HOP: Hop = { traceparent: undefined, end: () => undefined };

export function traceparentOf(span: Span): string {
  const { traceId, spanId, traceFlags } = span.spanContext();
  return `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, '0')}`;
}

/** A server's span, with a child for each wait and for each try at sending the call on. */
export class SampledCall implements CallSpans {
  private readonly context: Context;
  private readonly isGrpc: boolean;
  /** All the call's times count from one reading of the wall clock, so that no child seems to outlast its parent. */
  private readonly wallOffsetMs: number;
  private children = 0;

  constructor(
    private readonly tracer: Tracer,
    private readonly span: Span,
    private readonly facts: CallFacts,
    startedAtWallMs: number,
  ) {
    this.context = trace.setSpan(ROOT_CONTEXT, span);
    this.isGrpc = facts.isGrpc === true;
    this.wallOffsetMs = startedAtWallMs - monotonicMs();
  }

  get traceId(): string {
    return this.span.spanContext().traceId;
  }

  waited(wait: Wait, sinceMs: number, reason: string | undefined): void {
    if (++this.children > MAX_CHILDREN) return;
    const { shard, epoch } = this.facts;
    const attributes = { 'shardset.shard': shard, 'shardset.epoch': epoch, 'shardset.reason': reason };
    const options = { attributes, startTime: sinceMs + this.wallOffsetMs };
    this.tracer.startSpan(`wait for ${wait}`, options, this.context).end(this.wallMs);
  }

  beginHop(target: HopTarget, address: string): Hop {
    const { isGrpc } = this;
    if (++this.children > MAX_CHILDREN) return { ...NO_HOP, traceparent: traceparentOf(this.span) };
    const call = describeCall(this.facts);
    const attributes = {
      'shardset.target': target,
      ...requestAttributes(call, isGrpc),
      ...clientAttributes(call, isGrpc, address),
    };
    const options = { kind: SpanKind.CLIENT, attributes, startTime: this.wallMs };
    const span = this.tracer.startSpan(spanName(call, isGrpc, false), options, this.context);
    return {
      traceparent: traceparentOf(span),
      end: (outcome) => {
        const { status = 0, grpcStatus = 0, error } = outcome;
        endSpan(span, outcome, isGrpc, status >= 400 || grpcStatus > 0 || error !== undefined, this.wallMs);
      },
    };
  }

  end(record: CallRecord): void {
    const { span, facts, isGrpc } = this;
    span.updateName(record.kind === 'alarm' ? 'alarm' : spanName(record, isGrpc, true));
    span.setAttributes({ ...requestAttributes(record, isGrpc), ...serverAttributes(record, facts) });
    for (const [step, ms] of Object.entries(record.waitsMs))
      span.setAttribute(`shardset.wait.${step}_ms`, ms);
    endSpan(span, record, isGrpc, isServerFault(record), this.wallMs);
  }

  private get wallMs(): number {
    return monotonicMs() + this.wallOffsetMs;
  }
}
