export { FencedShard } from './fenced-shard.js';
export { FencedStore, type FencedStoreOptions } from './store.js';
export type { Change, Claim, StoredReply } from '../entities/definition.js';
