// Runs in a pod with no sidecar: the balancers, and the load on them. The test drives it through the API server's pod proxy.
import { createServer } from 'node:http';
import { balanceConnections, balanceRequests } from './balancers.js';
import { Endpoints } from './endpoints.js';
import { DoorLoad } from './load.js';
import { StreamLoad } from './stream-load.js';

const [namespace, service] = process.argv.slice(2);
const endpoints = new Endpoints();
void endpoints.follow(namespace, service);
const urls = { requests: await balanceRequests(endpoints), connections: await balanceConnections(endpoints) };
let load;

const ACTIONS = {
  '/urls': () => urls,
  '/progress': () => ({ endpoints: endpoints.known, ...load?.counts }),
  '/start'() {
    endpoints.staleChoices = 0;
    load = new DoorLoad(urls);
    return load.counts;
  },
  '/start-streams'(query) {
    load = new StreamLoad(urls, Object.fromEntries([...query].map(([name, value]) => [name, Number(value)])));
    return load.counts;
  },
  '/step'(query) {
    load.step = query.get('name');
    return load.counts;
  },
  '/finish': async () => ({ ...(await load.finish()), staleChoices: endpoints.staleChoices }),
};

createServer(async ({ url }, response) => {
  const { pathname, searchParams } = new URL(url, 'http://visitors');
  response.end(JSON.stringify(await ACTIONS[pathname](searchParams)));
}).listen(8080);
