import { setTimeout as sleep } from 'node:timers/promises';
import { resolveAccess } from '../dist/kube/access.js';
import { KubeClient } from '../dist/kube/client.js';

const ENDPOINT_SLICES = {
  apiVersion: 'discovery.k8s.io/v1',
  kind: 'EndpointSlice',
  plural: 'endpointslices',
};
const POLL_MS = 200;
const LAG_MS = 1000;

const readyIn = ({ endpoints, ports }) =>
  (endpoints ?? [])
    .filter(({ conditions }) => conditions.ready && ports?.length > 0)
    .map(({ addresses }) => ({ host: addresses[0], port: ports[0].port }));

/** A Service's ready endpoints, as a balancer has them: a second late. */
export class Endpoints {
  known = [];
  /** How often it chose an endpoint that the Service had already dropped. */
  staleChoices = 0;
  #latest = [];
  #turn = 0;

  async follow(namespace, service) {
    const client = new KubeClient(await resolveAccess({}));
    const scope = { namespace, labelSelector: `kubernetes.io/service-name=${service}` };
    for (;;) {
      const ready = (await client.list(ENDPOINT_SLICES, scope)).items.flatMap(readyIn);
      this.#latest = ready;
      setTimeout(() => (this.known = ready), LAG_MS);
      await sleep(POLL_MS);
    }
  }

  /** Each in turn, or nothing if there is none. */
  next() {
    const endpoint = this.known[this.#turn++ % this.known.length];
    if (!this.#latest.some(({ host }) => host === endpoint?.host)) this.staleChoices++;
    return endpoint;
  }
}
