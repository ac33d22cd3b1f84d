// OpenTelemetry's SDK. Nothing loads this file unless tracing is on.
import {
  diag,
  DiagLogLevel,
  ROOT_CONTEXT,
  SpanKind,
  type TextMapGetter,
  type Tracer,
} from '@opentelemetry/api';
import { setGlobalErrorHandler, W3CTraceContextPropagator } from '@opentelemetry/core';
import {
  defaultResource,
  detectResources,
  envDetector,
  resourceFromAttributes,
} from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import { messageOf } from '../../core/errors.js';
import { headerValue, withoutHeader, type RawHeaders } from '../../core/http/headers.js';
import { TRACEPARENT } from '../../core/http/trace.js';
import type { PodIdentity } from '../../core/member/lease-hold.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';
import { throttledWarning } from '../../runtime/throttle.js';
import { before } from '../../runtime/waiting.js';
import type { IncomingRequest } from '../transport/messages.js';
import type { CallFacts } from './call-record.js';
import type { CallSpans, Tracing } from './call-report.js';
import { SampledCall, traceparentOf } from './call-spans.js';
import { Sampling } from './sampling.js';
import type { OtlpProtocol } from './trace-settings.js';

/** A collector that is down must not hold up a pod's exit. */
const LAST_SPANS_MS = 2000;
const HEADERS: TextMapGetter<RawHeaders> = { get: headerValue, keys: () => [] };

/** Each is loaded only if it is chosen. That of gRPC brings a whole gRPC client. */
const EXPORTERS: Record<OtlpProtocol, () => Promise<{ OTLPTraceExporter: new () => SpanExporter }>> = {
  'http/protobuf': () => import('@opentelemetry/exporter-trace-otlp-proto'),
  'http/json': () => import('@opentelemetry/exporter-trace-otlp-http'),
  grpc: () => import('@opentelemetry/exporter-trace-otlp-grpc'),
};

/** The SDK would otherwise say nothing of a bad variable, or of the spans that it drops. */
function logFaults(log: Logger): void {
  const [ofSdk, ofExport] = [throttledWarning(log), throttledWarning(log)];
  const warn = (message: string): void => ofSdk({}, `OpenTelemetry: ${message}`);
  const ignore = (): void => undefined;
  diag.setLogger({ error: warn, warn, info: ignore, debug: ignore, verbose: ignore }, DiagLogLevel.WARN);
  setGlobalErrorHandler((error) =>
    ofExport({}, `spans were lost, since their export failed: ${messageOf(error)}`),
  );
}

/**
 * It takes the place of one that cannot be read. One that is not sampled is passed on too, or each process on the way
 * would draw again, and record a part of it.
 */
function passOnNewTrace(request: IncomingRequest, traceparent: string): void {
  request.headers = withoutHeader(withoutHeader(request.headers, TRACEPARENT), 'tracestate');
  request.headers.push(TRACEPARENT, traceparent);
}

class OtlpTracing implements Tracing {
  private readonly propagator = new W3CTraceContextPropagator();
  private readonly tracer: Tracer;

  constructor(
    private readonly provider: BasicTracerProvider,
    private readonly sampling: Sampling,
  ) {
    this.tracer = provider.getTracer('shardset');
  }

  begin(facts: CallFacts): CallSpans | undefined {
    const { request, kind } = facts;
    const given = request.header(TRACEPARENT);
    // A read of state for no traced call would be a trace of one span.
    if (given === undefined ? kind === 'state' : this.sampling.skips(given, kind === 'peer'))
      return undefined;
    const parent =
      given === undefined ? ROOT_CONTEXT : this.propagator.extract(ROOT_CONTEXT, request.headers, HEADERS);
    const isNew = parent === ROOT_CONTEXT;
    const unsampled = isNew ? this.sampling.drawUnsampled() : undefined;
    if (unsampled !== undefined) return void passOnNewTrace(request, unsampled);
    const options = { kind: kind === 'alarm' ? SpanKind.CONSUMER : SpanKind.SERVER, startTime: Date.now() };
    const span = this.tracer.startSpan('call', options, parent);
    if (isNew) passOnNewTrace(request, traceparentOf(span));
    return span.isRecording() ? new SampledCall(this.tracer, span, facts, options.startTime) : undefined;
  }

  async close(): Promise<void> {
    // A failed export has been logged.
    await before(
      monotonicMs() + LAST_SPANS_MS,
      this.provider.shutdown().catch(() => undefined),
    );
  }
}

export async function startTracing(
  protocol: OtlpProtocol,
  { set, podName, podUid }: Pick<PodIdentity, 'set' | 'podName' | 'podUid'>,
  log: Logger,
): Promise<Tracing> {
  logFaults(log);
  const { OTLPTraceExporter } = await EXPORTERS[protocol]();
  const ofPod = resourceFromAttributes({
    'service.name': `${set.name}-shardset`,
    'service.instance.id': podUid,
    'k8s.namespace.name': set.namespace,
    'k8s.pod.name': podName,
    'k8s.pod.uid': podUid,
    'shardset.set': set.name,
  });
  const resource = defaultResource()
    .merge(ofPod)
    .merge(detectResources({ detectors: [envDetector] }));
  const spanProcessors = [new BatchSpanProcessor(new OTLPTraceExporter())];
  const sampling = new Sampling();
  return new OtlpTracing(
    new BasicTracerProvider({ resource, spanProcessors, idGenerator: sampling }),
    sampling,
  );
}
