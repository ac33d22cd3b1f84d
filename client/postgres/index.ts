export { FencedShard } from '../../store/postgres/fenced-shard.js';
export { FencedStore, type FencedStoreOptions } from '../../store/postgres/store.js';
export type { Change, Claim, StoredReply } from '../../store/interfaces.js';
