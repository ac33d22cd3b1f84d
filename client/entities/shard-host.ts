import { shardOf } from '../../core/keys/hash.js';
import type { ShardMap, ShardSetClient } from '../client.js';
import { ShardSetError } from '../error.js';
import { backOff, whenAborted } from '../pause.js';
import type { ShardGrant } from '../shard-run.js';
import type { Surroundings } from './activation.js';
import { Cell } from './cell.js';
import type { ClaimedShard, EntityDefinition } from './definition.js';

export type Layout = Pick<ShardMap, 'set' | 'shards' | 'hash'>;

export interface HostOptions<State, Message, Reply> {
  client: ShardSetClient;
  definition: EntityDefinition<State, Message, Reply>;
  shard: number;
  signal: AbortSignal;
  grant: ShardGrant;
  layout: () => Promise<Layout>;
  onCellGone: (cell: Cell<State, Message, Reply>) => void;
}

/** The entities of one type in one shard, for as long as this pod holds it. */
export class ShardHost<State, Message, Reply> {
  private readonly cells = new Map<string, Cell<State, Message, Reply>>();
  private readonly around: Surroundings<State, Message, Reply>;
  private claiming: Promise<ClaimedShard> | undefined;

  constructor(private readonly options: HostOptions<State, Message, Reply>) {
    const { client, definition, shard, grant } = options;
    this.around = { definition, shard, grant, onError: client.onError, claim: () => this.claim() };
  }

  get epoch(): number {
    return this.options.grant.epoch;
  }

  get isOpen(): boolean {
    return !this.options.signal.aborted;
  }

  cellFor(key: string): Cell<State, Message, Reply> {
    const cell: Cell<State, Message, Reply> =
      this.cells.get(key) ??
      new Cell(key, this.around, this.options.signal, () => {
        if (this.cells.get(key) === cell) this.cells.delete(key);
        this.options.onCellGone(cell);
      });
    this.cells.set(key, cell);
    return cell;
  }

  /** Resolves once the shard is released or lost, and every entity has stopped. */
  async run(): Promise<void> {
    const { definition, signal, grant } = this.options;
    grant.lost.addEventListener('abort', () => this.cells.forEach((cell) => cell.abort()), { once: true });
    if (definition.remember) void this.startRemembered();
    await whenAborted(signal);
    await Promise.all([...this.cells.values()].map((cell) => cell.wake()));
  }

  private async startRemembered(): Promise<void> {
    const { client, shard, signal, layout } = this.options;
    for (let failures = 1; !signal.aborted; failures++) {
      try {
        const [keys = [], { shards, hash }] = await Promise.all([
          this.claim().then((store) => store?.remembered()),
          layout(),
        ]);
        for (const key of keys)
          if (!signal.aborted && shardOf(key, shards, hash) === shard) this.cellFor(key).startUnasked();
        return;
      } catch (error) {
        if (!signal.aborted) client.onError(error);
        await backOff(failures, 10_000, signal);
      }
    }
  }

  /** Comes before the first read, so that what is read can no longer be changed by an earlier owner. */
  private async claim(): Promise<ClaimedShard | undefined> {
    const { client, definition, shard, layout } = this.options;
    const { store, type: scope } = definition;
    if (!store) return undefined;
    this.claiming ??= Promise.all([client.token({ shard }), layout()])
      .then(([{ epoch, sequence }, { set, shards, hash }]) => {
        if (epoch !== this.epoch) throw new ShardSetError('not_owner', 'the shard was granted again');
        return store.claim({ set, scope, shard, epoch, sequence, layout: `${hash}/${shards}` });
      })
      .catch((error: unknown) => {
        this.claiming = undefined;
        throw error;
      });
    return this.claiming;
  }
}
