import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { until } from './http.js';

const KINDS = [undefined, 'internal', 'server', 'client', 'producer', 'consumer'];

function plain(attributes = []) {
  const valueOf = ({ intValue, ...other }) =>
    intValue === undefined ? Object.values(other)[0] : Number(intValue);
  return Object.fromEntries(attributes.map(({ key, value }) => [key, valueOf(value)]));
}

function spansIn({ resourceSpans }) {
  return resourceSpans.flatMap(({ resource, scopeSpans }) =>
    scopeSpans
      .flatMap(({ spans }) => spans)
      .map((span) => ({
        ...span,
        kind: KINDS[span.kind],
        attributes: plain(span.attributes),
        resource: plain(resource.attributes),
        hasFailed: span.status?.code === 2,
        startMs: Number(span.startTimeUnixNano) / 1e6,
        endMs: Number(span.endTimeUnixNano) / 1e6,
      })),
  );
}

async function relayTo(scope, path) {
  const server = createServer((near) => pipeline(near, connect(path), near, () => undefined));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.defer(() => void server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

/** OpenTelemetry's Collector. It has no network, and is reached through its Unix sockets. */
export async function startCollector(scope, program) {
  const [grpc, http, file] = ['grpc', 'http', 'spans'].map((name) => join(scope.dir, `collector.${name}`));
  const at = (endpoint) => ({ endpoint, transport: 'unix' });
  const config = {
    receivers: { otlp: { protocols: { grpc: at(grpc), http: at(http) } } },
    exporters: { file: { path: file, flush_interval: '20ms' } },
    service: {
      telemetry: { metrics: { level: 'none' } },
      pipelines: { traces: { receivers: ['otlp'], exporters: ['file'] } },
    },
  };
  const proc = scope.spawn([
    'unshare',
    '--map-root-user',
    '--net',
    program,
    `--config=yaml:${JSON.stringify(config)}`,
  ]);
  await until(
    () => `the collector: ${proc.stderr}`,
    () => !proc.alive || (existsSync(grpc) && existsSync(http)),
  );
  if (!proc.alive) throw new Error(`the collector has ended: ${proc.stderr}`);
  const text = () => readFileSync(file, 'utf8');
  const spans = () =>
    text()
      .split('\n')
      .slice(0, -1)
      .flatMap((line) => spansIn(JSON.parse(line)));
  return { grpcUrl: await relayTo(scope, grpc), httpUrl: await relayTo(scope, http), text, spans };
}
