import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { shownPath } from '../../../core/routing/shown-path.js';
import { otlpProtocolFor } from '../../../sidecar/reports/trace-settings.js';

describe('a path in a log or a span', () => {
  test.each([
    ['/rooms/7/doc?token=secret', '7', '/rooms/{key}/doc'],
    ['/add', 'a', '/add'],
    ['/rooms/caf%C3%A9', 'café', '/rooms/{key}'],
    ['/rooms/a%2Fb;jsessionid=secret/x#secret', 'a/b', '/rooms/{key}/x'],
    ['/files/long-secret.json', 'long-secret', '/files/{key}'],
    ['/files/long-secret%zz', 'long-secret', '/files/{key}'],
    ['/files/tenant/secret', 'tenant/secret', '/{path}'],
    [`/${'x'.repeat(1000)}`, undefined, `/${'x'.repeat(255)}`],
  ])('%s, for the key %s', (url, key, shown) => expect(shownPath(url, key)).toBe(shown));

  test('never has a key that fills a segment, however it is encoded', () => {
    const encodings = fc.constantFrom(encodeURIComponent, (key) =>
      Buffer.from(key).toString('hex').replace(/../g, '%$&'),
    );
    fc.assert(
      fc.property(fc.string({ minLength: 1, unit: 'grapheme' }), encodings, (key, encode) => {
        fc.pre(key !== 'in');
        expect(shownPath(`/in/${encode(key)}?key=${encode(key)}`, key)).toBe('/in/{key}');
      }),
    );
  });
});

describe("OpenTelemetry's variables", () => {
  const ENDPOINT = { OTEL_EXPORTER_OTLP_ENDPOINT: 'http://collector:4318' };

  test.each([
    [{}, undefined],
    [{ OTEL_EXPORTER_OTLP_ENDPOINT: ' ', OTEL_SERVICE_NAME: 'app' }, undefined],
    [ENDPOINT, 'http/protobuf'],
    [{ OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: 'https://collector/v1/traces\n' }, 'http/protobuf'],
    [{ OTEL_TRACES_EXPORTER: 'console, OTLP' }, 'http/protobuf'],
    [{ ...ENDPOINT, OTEL_TRACES_EXPORTER: 'none' }, undefined],
    [{ ...ENDPOINT, OTEL_SDK_DISABLED: 'TRUE' }, undefined],
    [{ ...ENDPOINT, OTEL_SDK_DISABLED: 'false' }, 'http/protobuf'],
    [{ OTEL_EXPORTER_OTLP_ENDPOINT: 'collector:4317', OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }, 'grpc'],
    [
      { ...ENDPOINT, OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc', OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: 'http/json' },
      'http/json',
    ],
  ])('%j give %s', (environment, protocol) => expect(otlpProtocolFor(environment)).toBe(protocol));

  test.each([
    [{ OTEL_TRACES_EXPORTER: 'zipkin' }, 'OTEL_TRACES_EXPORTER is "zipkin"'],
    [{ ...ENDPOINT, OTEL_EXPORTER_OTLP_PROTOCOL: 'http' }, 'OTEL_EXPORTER_OTLP_PROTOCOL is "http"'],
    [{ OTEL_EXPORTER_OTLP_ENDPOINT: 'collector:4318' }, 'must be a URL'],
  ])('%j are refused', (environment, message) => expect(() => otlpProtocolFor(environment)).toThrow(message));
});
