// To begin a span only to learn that it is not sampled would cost a twentieth of a call's time. This finds that out sooner.
import { randomBytes } from 'node:crypto';
import { ROOT_CONTEXT } from '@opentelemetry/api';
import { getNumberFromEnv, getStringFromEnv } from '@opentelemetry/core';
import {
  RandomIdGenerator,
  SamplingDecision,
  TraceIdRatioBasedSampler,
  type IdGenerator,
} from '@opentelemetry/sdk-trace-base';
import { validTraceparent } from '../../core/http/trace.js';

const POOL_BYTES = 6144;

/** The SDK's own sampler has the last word on every call that this lets through. */
export class Sampling implements IdGenerator {
  readonly generateSpanId = new RandomIdGenerator().generateSpanId;
  private readonly followsCaller: boolean;
  private readonly byRatio: TraceIdRatioBasedSampler;
  private pool = '';
  private used = 0;
  /** Of the new trace that was last let through. */
  private traceId = '';

  constructor() {
    const sampler = getStringFromEnv('OTEL_TRACES_SAMPLER') ?? 'parentbased_always_on';
    const ratio = sampler.endsWith('traceidratio') ? getNumberFromEnv('OTEL_TRACES_SAMPLER_ARG') : undefined;
    this.followsCaller = sampler.startsWith('parentbased_');
    this.byRatio = new TraceIdRatioBasedSampler(ratio !== undefined && ratio >= 0 ? ratio : 1);
  }

  /** A peer has asked its own sampler already. */
  skips(traceparent: string, isFromPeer: boolean): boolean {
    if (!traceparent.endsWith('-00')) return false;
    return isFromPeer || (this.followsCaller && validTraceparent(traceparent) !== undefined);
  }

  /** Draws a new trace, and returns its traceparent if it is not sampled. Otherwise the next root span gets its id. */
  drawUnsampled(): string | undefined {
    this.traceId = this.take(32);
    const { decision } = this.byRatio.shouldSample(ROOT_CONTEXT, this.traceId);
    return decision === SamplingDecision.NOT_RECORD ? `00-${this.traceId}-${this.take(16)}-00` : undefined;
  }

  /** A copy, since a slice would keep all of its pool in memory until the span is sent. */
  generateTraceId(): string {
    return Buffer.from(this.traceId).toString();
  }

  private take(digits: number): string {
    if (this.used + digits > this.pool.length) {
      this.pool = randomBytes(POOL_BYTES).toString('hex');
      this.used = 0;
    }
    this.used += digits;
    return this.pool.slice(this.used - digits, this.used);
  }
}
