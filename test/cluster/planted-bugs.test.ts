import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bundleSidecar } from '../../scripts/bundle.js';
import { plant, PLANTED_BUGS } from '../sim/planted-bugs.js';
import { FencedWrites } from '../support/fenced-writes.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ExampleService } from './example-service.js';

const context = useControlPlane(startControlPlane);

test('the recorded histories show an owner that never stops, a guard with no marks, and an app with no store', async () => {
  const edits = ['no self-fence', 'no marks'].flatMap((name) => PLANTED_BUGS[name].edits);
  const build = plant(edits, mkdtempSync(join(context.scope.dir, 'planted-')));
  await bundleSidecar(build);
  const service = await ExampleService.start(context, {
    pods: 2,
    build,
    spec: { failover: { leaseSeconds: 4 } },
    podOptions: { app: 'attached', env: { DATABASE_URL: '' } },
  });
  const [{ set, pods }, writes] = [service, new FencedWrites()];
  const guard = await set.addProxy('guard', { handler: writes.handler });
  set.scope.defer(() => writes.finish());
  writes.startWriter(pods[0], guard);
  const load = service.startLoad('planted', { callers: 16, repeatsUnknown: true });
  await expect.poll(() => writes.violations().join()).toContain('out of order');
  expect(set.history.violations()).toEqual([]);

  pods[0].link.stall();
  await service.takenOverBy([pods[1]]);
  await expect.poll(() => set.history.violations().map(({ fault }) => fault)).toContain('overlap');
  await load.goesOn();
  expect((await load.finish()).inexact).not.toEqual([]);
});
