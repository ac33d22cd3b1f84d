import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { OperatorMetrics } from '../../../operator/metrics.js';
import { SidecarMetrics } from '../../../sidecar/metrics/metrics.js';
import { StateMetrics } from '../../../sidecar/metrics/state-metrics.js';
import { ROOT } from '../../support/processes.js';

/** What a leader that has just started exports for these pods. */
async function numbersOf(pods) {
  const metrics = new OperatorMetrics();
  const members = pods.map((pod) => ({ pod, grants: new Map() }));
  metrics.describe({ namespace: 'n', name: 's' }, { members });
  const text = await metrics.registry.getSingleMetricAsString('shardset_member_number');
  return Object.fromEntries(
    [...text.matchAll(/pod="(.+?)".* (\d+)$/gm)].map(([, pod, number]) => [pod, number]),
  );
}

test.each([
  ['a StatefulSet', (index) => `counter-${index}`],
  ['a Deployment', (index) => `counter-7d4b9c6f58-${(index * 7919).toString(36).padStart(5, 'x')}`],
])(
  'no two of the 2,000 pods in a rollout of %s share a number, and each keeps its own',
  async (_, nameOf) => {
    const pods = Array.from({ length: 2000 }, (_each, index) => nameOf(index));
    const numbers = await numbersOf(pods);
    expect(new Set(Object.values(numbers)).size).toBe(2000);
    const later = await numbersOf(pods.slice(1500).reverse());
    expect(Object.keys(later)).toHaveLength(500);
    expect(numbers).toMatchObject(later);
  },
);

test('every metric has a panel or an alert, but for these, none of which tells of a loss', () => {
  const registries = [new OperatorMetrics().registry, new SidecarMetrics(() => ({})).registry];
  new StateMetrics(registries[1]);
  const shown = ['dashboard.json', 'alerts.yaml']
    .map((file) => readFileSync(join(ROOT, 'helm/files', file), 'utf8'))
    .join();
  const unshown = registries
    .flatMap((registry) => registry.getMetricsAsArray().map(({ name }) => name))
    .filter((name) => !new RegExp(`${name}(_bucket|_count)?\\b`).test(shown));
  expect(unshown.map((name) => name.replace('shardset_', '')).sort()).toEqual([
    'grants_total',
    'operator_reconcile_seconds',
    'run_phase',
    'sidecar_app_up',
    'sidecar_busy_shards',
    'sidecar_fence_commit_seconds',
    'sidecar_fence_tokens_total',
    'sidecar_held_ranges',
    'sidecar_held_shards',
    'sidecar_holds',
    'sidecar_lease_margin_seconds',
    'sidecar_load',
    'sidecar_releasing_shards',
    'sidecar_route_retries_total',
    'status_writes_total',
  ]);
});
