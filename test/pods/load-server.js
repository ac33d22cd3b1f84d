// Runs in a proxy-only pod. The test drives it through the API server's pod proxy.
import { createServer } from 'node:http';
import { CounterLoad } from './counter-load.js';

let load;

createServer(async ({ url }, response) => {
  const [, action, name, mode, callers = 16] = url.split('/');
  if (action === 'start')
    load = new CounterLoad('http://127.0.0.1:7070', name, Number(callers), mode === 'repeating');
  response.end(
    JSON.stringify(
      action === 'finish' || action === 'recount' ? await load[action]() : { calls: load?.calls },
    ),
  );
}).listen(8080);
