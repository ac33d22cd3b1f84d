export interface Grant {
  shard: number;
  epoch: number;
}

export type LossReason = 'released' | 'timeout' | 'lease_expired' | 'revoked' | 'app_down';

export type ShardEvent =
  | ({ type: 'acquired' } & Grant)
  | ({ type: 'closing' | 'releasing'; timeoutMs: number; transfer?: true } & Grant)
  | ({ type: 'lost'; reason: LossReason } & Grant);
