// What our HTTP/1.1 client gains: the whole sidecar, with each of three clients behind the same interface.
import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { bundleSidecar } from '../../scripts/bundle.js';
import { startEmbedded } from '../support/embedded.js';
import { ROOT } from '../support/processes.js';
import { interleaved, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { newSet, programPath, SIDECAR_FLAGS, startNginx, wrk } from './tools.js';

/** Returns the command of a copy of the build that has this client in place of ours. */
async function buildWith(scope, client) {
  const dist = join(scope.dir, client, 'dist');
  cpSync(join(ROOT, 'dist'), dist, { recursive: true });
  for (const name of ['node_modules', 'package.json']) symlinkSync(join(ROOT, name), join(dist, '..', name));
  cpSync(programPath(client), join(dist, 'sidecar/transport/http1-client.js'));
  await bundleSidecar(dist);
  return [process.execPath, ...SIDECAR_FLAGS, join(dist, 'cli/main.js')];
}

export async function measure(scope) {
  const [app, plane] = [await startNginx(scope), await startEmbedded(scope)];
  const loadOn = async (shardset) => {
    const set = await newSet(scope, plane);
    const [pod] = await Promise.all([
      set.addPod('a', { shardset, flags: [`--app-port=${app.port}`] }),
      set.startOperator(),
    ]);
    await set.create();
    await set.converged();
    return () => wrk(scope, `${pod.url}/v1/route/key/`);
  };
  const contenders = {
    ours: await loadOn(),
    undici: await loadOn(await buildWith(scope, 'undici-client')),
    node: await loadOn(await buildWith(scope, 'node-client')),
  };
  const rates = await interleaved(contenders, 5, SERVER_WARM_UPS);
  const what = 'a local key, with our HTTP client';
  return [
    ratioRow(what, rates.ours, ["undici's dispatcher", rates.undici], '/s', { atLeast: 1.15 }),
    ratioRow(what, rates.ours, ["Node's client", rates.node], '/s', { atLeast: 1.15 }),
  ];
}
