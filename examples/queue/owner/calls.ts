// What the owners of the catalog and of partitions can be asked.
import type { Queue, Settings } from '../model.js';
import type { Catalog } from './catalog.js';
import { redrive } from './moving.js';
import { changeVisibility, depth, giveBack, receive, remove } from './receiving.js';
import { cancelRedrive, startRedrive } from './redrives.js';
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
};

export type Call =
  | { to: 'catalog'; method: keyof typeof CATALOG_CALLS; args: unknown[] }
  | { to: 'partition'; method: keyof typeof PARTITION_CALLS; args: unknown[] }
  | { to: 'configure'; queue: Queue }
  | { to: 'watch' };
