export { ShardSetClient } from './client.js';
export type { ClientOptions, LoadReport, SendOptions } from './client.js';
export type { BroadcastAnswer, Location, ShardMap, StampedToken } from './api-types.js';
export { Entities } from './entities/entities.js';
export type {
  AlarmIndex,
  AlarmOccurrence,
  Entity,
  EntityDefinition,
  EntityStore,
} from './entities/definition.js';
export type { StopReason } from '../core/entities/life.js';
export type { AlarmTime } from '../core/alarms/timing.js';
export { EntityError, ShardSetError } from './error.js';
export type { ErrorClass, ErrorCode } from '../core/errors.js';
export type { StrategyInput } from '../core/placement/custom.js';
export type { StateCodec } from './host/state-format.js';
export type { Answer } from './http.js';
export { ShardEnded } from './grant-handlers.js';
export type { ShardGrant, ShardHandler } from './grant-handlers.js';
export type { NewRange, RunApi } from './runs/api.js';
export { PermanentFailure } from './runs/attempts.js';
export { RangeEnded } from './runs/lease.js';
export type { RangeKey } from './runs/keys.js';
export type { HeldRange } from './runs/range.js';
export { RunWorker } from './runs/worker.js';
export type { RunWorkerOptions } from './runs/worker.js';
export type { ParkReason } from '../core/runs/range.js';
export type { RunSummary } from '../core/runs/status.js';
export { DurableShards } from './durable/shards.js';
export type { AskOptions } from './durable/shards.js';
export type { DurableCall, DurableDefinition, DurableShard, RowStore } from './durable/definition.js';
