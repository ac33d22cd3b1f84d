// The trace that a call, a message or an alarm belongs to. The SDK makes no spans, and loads nothing of OpenTelemetry.

/** As the headers that carry it. */
export type Trace = Record<string, string>;

const TRACE_HEADERS = ['traceparent', 'tracestate', 'baggage'];
/** The most that W3C asks a process to pass on. */
const MAX_HEADER_LENGTH = 8192;
const HEADER_TEXT = /^[\t -~]*$/;
/** Where every copy of `@opentelemetry/api` 1.x finds the SDK that the app has started. */
const REGISTRY = Symbol.for('opentelemetry.js.api.1');

/** What is used of OpenTelemetry's `ContextManager` and `TextMapPropagator`. */
interface Telemetry {
  context: { active(): unknown; with<T>(context: unknown, work: () => T): T };
  propagation: {
    inject(context: unknown, headers: Trace, setter: typeof HEADERS): void;
    extract(context: unknown, headers: Trace, getter: typeof HEADERS): unknown;
  };
}

const HEADERS = {
  get: (headers: Trace, name: string): string | undefined => headers[name],
  set: (headers: Trace, name: string, value: string): void => void (headers[name] = value),
  keys: (headers: Trace): string[] => Object.keys(headers),
};

function appsTelemetry(): Telemetry | undefined {
  const registered = (globalThis as { [REGISTRY]?: Partial<Telemetry> })[REGISTRY];
  return registered?.context && registered.propagation ? (registered as Telemetry) : undefined;
}

/** Takes only what can be sent on in a header. */
export function traceFrom(header: (lowerCaseName: string) => unknown): Trace | undefined {
  let trace: Trace | undefined;
  for (const name of TRACE_HEADERS) {
    const value = header(name);
    if (typeof value === 'string' && value.length <= MAX_HEADER_LENGTH && HEADER_TEXT.test(value))
      trace = { ...trace, [name]: value };
  }
  return trace;
}

/** That of the active span, in an app that is instrumented. */
export function activeTrace(): Trace | undefined {
  const telemetry = appsTelemetry();
  if (!telemetry) return undefined;
  const headers: Trace = {};
  telemetry.propagation.inject(telemetry.context.active(), headers, HEADERS);
  return 'traceparent' in headers ? traceFrom((name) => headers[name]) : undefined;
}

/** In an app that is instrumented, the spans that the work begins are part of the trace. */
export function inTrace<T>(trace: Trace | undefined, work: () => T): T {
  const telemetry = trace && appsTelemetry();
  if (!telemetry) return work();
  const { context, propagation } = telemetry;
  return context.with(propagation.extract(context.active(), trace, HEADERS), work);
}
