// What tracing and the access log cost a routed call, beside sidecars that have neither.
import { builtTool } from '../cluster/programs.js';
import { startCollector } from '../support/collector.js';
import { interleaved, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { peakRssMiB, startNginx, startTwoPods, wrk } from './tools.js';

const ROUNDS = 9;

export async function measure(scope) {
  const [app, collector] = [await startNginx(scope), await startCollector(scope, builtTool('collector'))];
  const sampling = (ratio) => ({
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.httpUrl,
    OTEL_TRACES_SAMPLER: 'parentbased_traceidratio',
    OTEL_TRACES_SAMPLER_ARG: `${ratio}`,
  });
  const settings = {
    off: {},
    'tracing, 1% sampled': { sidecarEnv: sampling(0.01) },
    'access log of slow calls': { sidecarEnv: { SHARDSET_ACCESS_LOG: 'slow' } },
  };
  const [local, peer, pods] = [{}, {}, {}];
  for (const [name, options] of Object.entries(settings)) {
    const { set, a, b } = await startTwoPods(scope, app, {}, options);
    const [own, other] = [await set.keyOn(a), await set.keyOn(b)];
    local[name] = () => wrk(scope, `${a.url}/v1/route/${own}/`, { seconds: 1 });
    peer[name] = () => wrk(scope, `${a.url}/v1/route/${other}/`, { seconds: 1 });
    pods[name] = a;
  }
  const rows = [];
  for (const [key, contenders] of Object.entries({ 'local key': local, "a peer's key": peer })) {
    const { off, ...rates } = await interleaved(contenders, ROUNDS, SERVER_WARM_UPS);
    for (const [name, ours] of Object.entries(rates))
      rows.push(
        ratioRow(`${name}, ${key}`, ours, ['off', off], '/s', /tracing/.test(name) ? { atLeast: 0.9 } : {}),
      );
  }
  if (collector.text() === '') throw new Error('the collector got no span');
  const peakOf = (name) => [peakRssMiB(pods[name].sidecar)];
  return [
    ...rows,
    ratioRow('peak memory with tracing', peakOf('tracing, 1% sampled'), ['off', peakOf('off')], ' MiB', {}),
  ];
}
