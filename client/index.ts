export { ShardSetClient } from './client.js';
export type {
  BroadcastAnswer,
  ClientOptions,
  LoadReport,
  Location,
  SendOptions,
  ShardMap,
  StampedToken,
} from './client.js';
export { Entities } from './entities/entities.js';
export type { Entity, EntityDefinition, EntityStore, StopReason } from './entities/definition.js';
export { ShardSetError } from './error.js';
export type { ErrorClass, ErrorCode } from '../core/errors.js';
export type { StrategyInput } from '../core/placement/custom.js';
export type { Answer } from './http.js';
export { ShardEnded } from './shard-run.js';
export type { ShardGrant, ShardHandler } from './shard-run.js';
