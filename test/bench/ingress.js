// The front door: what it costs beside /v1/route, and how it compares with nginx's consistent hash while pods come and go.
import { measureScaling } from './ingress-scaling.js';
import { interleaved, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { startNginx, startTwoPods, wrk } from './tools.js';

const INGRESS = { keyFrom: [{ path: '/rooms/{key}' }] };

async function measureSteady(scope) {
  const { set, a, b } = await startTwoPods(scope, await startNginx(scope), { ingress: INGRESS });
  const rows = [];
  for (const [what, owner] of [
    ['local key', a],
    ["a peer's key", b],
  ]) {
    const key = await set.keyOn(owner);
    const { door, route } = await interleaved(
      {
        door: () => wrk(scope, `${a.ingressUrl}/rooms/${key}`),
        route: () => wrk(scope, `${a.url}/v1/route/${key}/rooms/${key}`),
      },
      5,
      SERVER_WARM_UPS,
    );
    rows.push(ratioRow(`front door, ${what}`, door, ['/v1/route', route], '/s', {}));
  }
  await set.scope.close();
  return rows;
}

export async function measure(scope) {
  return [...(await measureSteady(scope)), ...(await measureScaling(INGRESS))];
}
