export { FencedShard } from './fenced-shard.js';
export { FencedStore, type FencedStoreOptions } from './store.js';
export type { EntityChange, Claim, StoredReply } from '../entities/definition.js';
