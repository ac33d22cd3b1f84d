// The standard variables that say whether to trace. They are read here, so that no package is loaded to learn that it is off.
type Environment = Record<string, string | undefined>;

export const OTLP_PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;
export type OtlpProtocol = (typeof OTLP_PROTOCOLS)[number];

/** Returns nothing if tracing is off, and throws if it is asked for in a way that the sidecar does not have. */
export function otlpProtocolFor(environment: Environment): OtlpProtocol | undefined {
  // To OpenTelemetry, an empty variable is not set.
  const read = (name: string): string | undefined => environment[`OTEL_${name}`]?.trim() || undefined;
  const ofTraces = (name: string): string | undefined =>
    read(`EXPORTER_OTLP_TRACES_${name}`) ?? read(`EXPORTER_OTLP_${name}`);
  const endpoint = ofTraces('ENDPOINT');
  const exporters = read('TRACES_EXPORTER')
    ?.toLowerCase()
    .split(/\s*,\s*/);
  if (read('SDK_DISABLED')?.toLowerCase() === 'true' || exporters?.includes('none')) return undefined;
  if (!exporters && endpoint === undefined) return undefined;
  if (exporters && !exporters.includes('otlp'))
    throw new Error(`OTEL_TRACES_EXPORTER is "${exporters.join()}", and the sidecar has only otlp`);
  const asked = ofTraces('PROTOCOL')?.toLowerCase() ?? 'http/protobuf';
  const protocol = OTLP_PROTOCOLS.find((each) => each === asked);
  if (!protocol)
    throw new Error(`OTEL_EXPORTER_OTLP_PROTOCOL is "${asked}", but must be ${OTLP_PROTOCOLS.join(', ')}`);
  // The library would send to localhost instead. The URL is not quoted, since it may have a password.
  if (
    protocol !== 'grpc' &&
    endpoint !== undefined &&
    !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint))
  )
    throw new Error('OTEL_EXPORTER_OTLP_ENDPOINT must be a URL that begins with http:// or https://');
  return protocol;
}
