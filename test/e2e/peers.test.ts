import { peerSuite } from '../suites/peers.js';
import { startEmbedded } from '../support/embedded.js';
import { useControlPlane } from '../support/test-set.js';

peerSuite(useControlPlane(startEmbedded));
