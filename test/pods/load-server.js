// Runs in a proxy-only pod. The test drives it through the API server's pod proxy.
import { createServer } from 'node:http';
import { CounterLoad } from './counter-load.js';

const CALLERS = 16;
let load;

createServer(async ({ url }, response) => {
  const [, action, name, mode] = url.split('/');
  if (action === 'start')
    load = new CounterLoad('http://127.0.0.1:7070', name, CALLERS, mode === 'repeating');
  response.end(JSON.stringify(action === 'finish' ? await load.finish() : { calls: load?.calls }));
}).listen(8080);
