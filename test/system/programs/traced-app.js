// An app with OpenTelemetry's SDK and its instrumentation of node:http, unless UNINSTRUMENTED is set.
import { createRequire } from 'node:module';
import { context, propagation, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
import { resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor } from '@opentelemetry/sdk-trace-base';

if (!process.env.UNINSTRUMENTED) {
  const resource = resourceFromAttributes({ 'service.name': 'app', 'k8s.pod.name': process.env.POD_NAME });
  const spanProcessors = [new BatchSpanProcessor(new OTLPTraceExporter())];
  trace.setGlobalTracerProvider(new BasicTracerProvider({ resource, spanProcessors }));
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  new HttpInstrumentation().enable();
}
// The instrumentation changes the module when it is required.
const { createServer } = createRequire(import.meta.url)('node:http');
const { Entities, ShardSetClient } = await import('../../../dist/client/index.js');

const client = new ShardSetClient();
const tracer = trace.getTracer('app');

const notes = new Entities(client, {
  type: 'note',
  initial: () => ({}),
  async receive(entity, { name, tell, alarm }) {
    tracer.startSpan(name).end();
    if (tell) entity.tell(tell);
    if (alarm) entity.schedule('later', { afterMs: 1 }, alarm);
    await client.send(entity.key, `/seen/${name}`);
    return null;
  },
});

createServer(async (request, response) => {
  if (notes.handle(request, response)) return;
  const { pathname, searchParams } = new URL(request.url, 'http://app');
  if (pathname === '/ask') {
    const message = { name: 'asked', tell: { name: 'told' }, alarm: { name: 'rung' } };
    await notes.ask(searchParams.get('key'), message);
  }
  response.end('done');
}).listen(Number(process.env.PORT), '127.0.0.1');
