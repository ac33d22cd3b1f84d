// The simulator's store has no row locks, so this bug is planted against a real PostgreSQL.
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { plant } from '../sim/planted-bugs.js';
import { commitsDuringClaim, OVERLAPS } from '../support/overlapping-writers.js';
import { startPostgres } from '../support/postgres.js';
import { Scope } from '../support/processes.js';

test('overlapping transactions catch a claim that is not announced', async () => {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  const edit = ['store/postgres/claims', "await raise(query, 'shardset_claims', '<=', claim)", 'true'];
  const { FencedStore } = await import(join(plant([edit], scope.dir), 'client/postgres/index.js'));
  const url = await (await startPostgres(scope)).newUrl();
  const store = new FencedStore({ url });
  scope.defer(() => store.close());
  const claim = (epoch) => store.claim({ set: 'ns/s', scope: 't', shard: 0, epoch, sequence: 1 });
  expect(await commitsDuringClaim(url, await claim(1), () => claim(2))).toBe(OVERLAPS);
});
