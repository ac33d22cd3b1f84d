import { randomUUID } from 'node:crypto';
import { open, type RootDatabase } from 'lmdb';
import type { KubeObject } from '../../core/kube/objects.js';

const HISTORY_LENGTH = 1000;

export interface Stored extends KubeObject {
  spec?: unknown;
  status?: unknown;
}

export interface Revision {
  version: number;
  plural: string;
  before: Stored | undefined;
  after: Stored | undefined;
}

/** The embedded server's etcd: objects on disk, so that they outlive a staged outage, and recent history. */
export class Store {
  version: number;
  /** Signs service-account tokens. */
  readonly secret: string;
  readonly listeners = new Set<(revision: Revision) => void>();
  private readonly db: RootDatabase<Stored | number | string, string>;
  private readonly history: Revision[] = [];

  constructor(file: string) {
    this.db = open({ path: file, encoding: 'json', noSync: true });
    this.version = (this.db.get('version') as number | undefined) ?? 1;
    this.secret = (this.db.get('secret') as string | undefined) ?? randomUUID();
    this.db.putSync('secret', this.secret);
  }

  get(plural: string, namespace: string, name: string): Stored | undefined {
    return this.db.get(`${plural}/${namespace}/${name}`) as Stored | undefined;
  }

  list(plural: string): Stored[] {
    // '0' is the character after '/'.
    return [...this.db.getRange({ start: `${plural}/`, end: `${plural}0` })].map(
      ({ value }) => value as Stored,
    );
  }

  put(plural: string, object: Stored): Stored {
    const after = { ...object, metadata: { ...object.metadata, resourceVersion: `${this.version + 1}` } };
    this.commit(plural, object, after);
    return after;
  }

  delete(plural: string, object: Stored): void {
    this.commit(plural, object, undefined);
  }

  /** The oldest version from which a watch can go on. */
  get oldestVersion(): number {
    return this.version - this.history.length;
  }

  /** Returns nothing if the history no longer reaches back that far. */
  revisionsAfter(version: number): Revision[] | undefined {
    if (version < this.oldestVersion) return undefined;
    return this.history.filter((revision) => revision.version > version);
  }

  private commit(plural: string, { metadata: { namespace, name } }: Stored, after: Stored | undefined): void {
    const key = `${plural}/${namespace}/${name}`;
    const revision = { version: this.version + 1, plural, before: this.get(plural, namespace, name), after };
    this.db.transactionSync(() => {
      this.db.putSync('version', revision.version);
      if (after) this.db.putSync(key, after);
      else this.db.removeSync(key);
    });
    this.version = revision.version;
    this.history.push(revision);
    if (this.history.length > HISTORY_LENGTH) this.history.shift();
    for (const listener of this.listeners) listener(revision);
  }
}
