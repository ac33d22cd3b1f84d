import { createHash } from 'node:crypto';
import type { Digest } from '../core/runs/range.js';

export const digest: Digest = (text) => createHash('sha256').update(text).digest('hex').slice(0, 32);
