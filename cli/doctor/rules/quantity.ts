import { amountOf } from '../../../core/kube/quantity.js';
import type { ObservedContainer, PodSpec, Resources } from './objects.js';

export const RESOURCE_NAMES = ['cpu', 'memory'] as const;
export type ResourceName = (typeof RESOURCE_NAMES)[number];
export const MIB = 2 ** 20;

/** A quantity in millicores or bytes, so that sums are exact. */
export function unitsOf(name: ResourceName, quantity: string | undefined): number | undefined {
  const units = Math.round(amountOf(quantity ?? '') * (name === 'cpu' ? 1000 : 1));
  return Number.isNaN(units) ? undefined : units;
}

export function quantityOf(name: ResourceName, units: number): string {
  if (name === 'cpu') return units % 1000 === 0 ? `${units / 1000}` : `${units}m`;
  return units % MIB === 0 ? `${units / MIB}Mi` : `${units}`;
}

export function amountIn(
  { resources }: Pick<ObservedContainer, 'resources'>,
  kind: keyof Resources,
  name: ResourceName,
): number | undefined {
  return unitsOf(name, resources?.[kind]?.[name]);
}

/** The most that the containers need at one time, as Kubernetes counts it. */
export function containerTotal(spec: PodSpec, kind: keyof Resources, name: ResourceName): number {
  let [running, peak] = [0, 0];
  for (const container of spec.initContainers ?? []) {
    const amount = amountIn(container, kind, name) ?? 0;
    peak = Math.max(peak, running + amount);
    if (container.restartPolicy === 'Always') running += amount;
  }
  return Math.max(
    peak,
    spec.containers.reduce((sum, each) => sum + (amountIn(each, kind, name) ?? 0), running),
  );
}

export function podTotal(spec: PodSpec, kind: keyof Resources, name: ResourceName): number {
  return amountIn(spec, kind, name) ?? containerTotal(spec, kind, name);
}

export function hasPodLevel(spec: PodSpec, name: ResourceName): boolean {
  return (amountIn(spec, 'requests', name) ?? amountIn(spec, 'limits', name)) !== undefined;
}

/** Whether each requests just its limits, which a pod of the class Guaranteed needs. */
export function requestTheirLimits(containers: readonly ObservedContainer[]): boolean {
  return containers.every((each) =>
    RESOURCE_NAMES.every((name) => {
      const limit = amountIn(each, 'limits', name);
      return Boolean(limit) && (amountIn(each, 'requests', name) ?? limit) === limit;
    }),
  );
}
