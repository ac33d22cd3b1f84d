// The embedded API server as a process of its own: node main.js PORT FILE
import { createApiServer } from './server.js';
import { Store } from './store.js';

const [port, file] = process.argv.slice(2);
if (port === undefined || file === undefined) throw new Error('usage: main.js PORT FILE');
createApiServer(new Store(file)).listen(Number(port), '127.0.0.1');
