// What the owners of the catalog and of partitions can be asked.
import type { Queue, Settings } from '../model.js';
import type { Catalog } from './catalog.js';
import type { Partition } from './partition.js';
import { changeVisibility, depth, giveBack, receive, remove } from './receiving.js';
import { cancelRedrive, redrive, startRedrive } from './redrives.js';
import { releaseRequests, reserveRequests } from './requests.js';
import type { ScheduleDefinition } from './schedules.js';
import { adopt, send } from './sending.js';
import { complete, fail, status } from './tasks.js';

type Tags = [string, string][];

export const CATALOG_CALLS = {
  find: (catalog: Catalog, name: string) => catalog.row(name).queue,
  list: (catalog: Catalog, prefix: string) => catalog.names(({ name }) => name.startsWith(prefix)),
  sourcesOf: (catalog: Catalog, name: string) => catalog.sourcesOf(catalog.row(name).queue.name),
  create: (catalog: Catalog, id: string, name: string, settings: Partial<Settings>, tags: Tags) =>
    catalog.create(id, name, settings, tags),
  update: (catalog: Catalog, name: string, settings: Partial<Settings>) => catalog.update(name, settings),
  purge: (catalog: Catalog, name: string, by: string) => catalog.purge(name, by),
  delete: (catalog: Catalog, name: string, by: string) => catalog.delete(name, by),
  retag: (catalog: Catalog, name: string, added: Tags, removed: string[]) =>
    catalog.retag(name, added, removed),
  redrives: (catalog: Catalog, name: string) => catalog.row(name).redrives,
  startRedrive,
  cancelRedrive,
};

/** Those that an owner of 0.1.0 lacks. */
const ADDED_CALLS = {
  /**
   * The same as `send`, for tasks that 0.1.0 would mishandle: it neither replaces a payload nor refuses a reused
   * request id.
   */
  submit: send,
  reserveRequests,
  releaseRequests,
  setWeight: (partition: Partition, tenant: string, weight: number) => partition.setWeight(tenant, weight),
  weights: ({ weights }: Partition) => [...weights],
  setSchedule: ({ schedules }: Partition, definition: ScheduleDefinition) => schedules.set(definition),
  deleteSchedule: ({ schedules }: Partition, name: string) => schedules.delete(name),
  listSchedules: ({ schedules }: Partition, after: string) => schedules.list(after),
};

export const PARTITION_CALLS = {
  send,
  adopt,
  receive,
  remove,
  changeVisibility,
  giveBack,
  depth,
  complete,
  fail,
  status,
  redrive,
  ...ADDED_CALLS,
};

export interface PartitionCall {
  method: keyof typeof PARTITION_CALLS;
  args: unknown[];
}

/**
 * An owner of 0.1.0 reloads its whole shard when it gets a method that it lacks. So a newer call is wrapped in an empty
 * `giveBack`, which does nothing there, and the reply says whether the inner call was understood.
 */
export function partitionCall(call: PartitionCall): Call {
  return Object.hasOwn(ADDED_CALLS, call.method)
    ? { to: 'partition', method: 'giveBack', args: [[]], added: call }
    : { to: 'partition', ...call };
}

/** The added call inside this one, if this release knows it. */
export function addedCallIn(call: Call): PartitionCall | undefined {
  return call.to === 'partition' && call.added && Object.hasOwn(ADDED_CALLS, call.added.method)
    ? call.added
    : undefined;
}

export type Call =
  | { to: 'catalog'; method: keyof typeof CATALOG_CALLS; args: unknown[] }
  | ({ to: 'partition'; added?: PartitionCall } & PartitionCall)
  | { to: 'configure'; queue: Queue }
  | { to: 'watch' };

type Method = (state: never, ...args: never[]) => unknown;
export type ArgsOf<M> = M extends (state: never, ...args: infer Args) => unknown ? Args : never;
export type ValueOf<M extends Method> = Awaited<ReturnType<M>>;
export type CatalogCalls = typeof CATALOG_CALLS;
export type PartitionCalls = typeof PARTITION_CALLS;

/** How a shard calls the catalog and other partitions, on whichever pods they are. */
export interface OwnerCalls {
  catalog<M extends keyof CatalogCalls>(
    method: M,
    ...args: ArgsOf<CatalogCalls[M]>
  ): Promise<ValueOf<CatalogCalls[M]>>;
  partition<M extends keyof PartitionCalls>(
    queue: Queue,
    partition: number,
    method: M,
    ...args: ArgsOf<PartitionCalls[M]>
  ): Promise<ValueOf<PartitionCalls[M]>>;
  spread(queue: Queue): Promise<void>;
}
