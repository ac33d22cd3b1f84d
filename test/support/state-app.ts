import { buffer } from 'node:stream/consumers';

/** One app for all the pods of a test: a counter for each key, in memory, with the three routes of a transfer. */
export class StateApp {
  /** Every call of every pod, in order: `{ pod, method, shard, epoch, headers }`, and `key` for a routed one. */
  log = [];
  /** Pod name to shard to key to count. */
  memory = new Map();
  /** By method. It may answer in the route's place, and returns true if it has taken the request. */
  faults = {};

  constructor(readonly path = '/shardset/state') {}

  handlerFor(pod) {
    const shards = new Map();
    this.memory.set(pod, shards);
    return (request, response) => {
      const { method, url, headers } = request;
      const shard = Number(headers['shardset-shard']);
      const key = headers['shardset-key'];
      const epoch = Number(headers['shardset-epoch'] ?? headers['shardset-token']?.split(':')[3]);
      const call = {
        pod,
        method: key === undefined ? method : 'call',
        url,
        shard,
        epoch,
        key,
        headers,
        request,
        response,
      };
      this.log.push(call);
      void this.serve(call, shards).catch(() => response.destroy());
    };
  }

  /** The methods that a pod has had for a shard, with each run of calls as one. */
  historyOf(pod, shard) {
    const methods = this.log
      .filter((call) => call.pod === pod && call.shard === shard)
      .map(({ method }) => method);
    return methods.filter((method, at) => method !== 'call' || methods[at - 1] !== 'call');
  }

  private async serve(call, shards) {
    const { pod, method, url, shard, key, request, response } = call;
    if (await this.faults[method]?.(call)) return;
    if (method === 'call') {
      const counts = shards.get(shard) ?? shards.set(shard, {}).get(shard);
      return response.end(JSON.stringify({ pod, count: (counts[key] = (counts[key] ?? 0) + 1) }));
    }
    if (url !== `${this.path}/${shard}`) return response.writeHead(400).end();
    if (method === 'GET') {
      response.setHeader('content-type', 'application/x-counts; v=1');
      return response.end(JSON.stringify(shards.get(shard) ?? {}));
    }
    if (method === 'PUT') shards.set(shard, JSON.parse(await buffer(request)));
    else shards.delete(shard);
    response.writeHead(204).end();
  }
}
