import { scenarioSuite } from '../suites/scenarios.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

scenarioSuite(useControlPlane(startControlPlane), async ({ plane, namespace }, manifest) => {
  await plane.kubectl(['apply', '-f', '-'], JSON.stringify(manifest));
  await plane.kubectl([
    '-n',
    namespace,
    'wait',
    '--for=condition=Ready',
    'shardset/counter',
    '--timeout=60s',
  ]);
});
