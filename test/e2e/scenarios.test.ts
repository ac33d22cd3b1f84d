import { SHARD_SETS } from '../../kube/resources.js';
import { scenarioSuite } from '../suites/scenarios.js';
import { startEmbedded } from '../support/embedded.js';
import { useControlPlane } from '../support/test-set.js';

scenarioSuite(useControlPlane(startEmbedded), (set, manifest) => set.client.save(SHARD_SETS, manifest));
