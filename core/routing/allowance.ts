import { addToCount } from '../data/counts.js';
import { MAX_COPIED_RESPONSE_BYTES, SMALL_RESPONSE_BYTES } from '../limits.js';

export interface Share {
  /** Returns false, and takes nothing, if there is no room. */
  take: (bytes: number) => boolean;
  release: () => void;
}

/** Bounds the responses that are being copied at once. A small one always fits, so large ones cannot starve it. */
export class Allowance {
  private takenBytes = 0;
  private readonly takenByKey = new Map<string, number>();

  /** One key's answers may take half. */
  share(key?: string): Share {
    let heldBytes = 0;
    const charge = (bytes: number): number => Math.max(0, bytes - SMALL_RESPONSE_BYTES);
    return {
      take: (bytes) => {
        if (!this.add(key, charge(heldBytes + bytes) - charge(heldBytes))) return false;
        heldBytes += bytes;
        return true;
      },
      release: () => {
        this.add(key, -charge(heldBytes));
        heldBytes = 0;
      },
    };
  }

  private add(key: string | undefined, bytes: number): boolean {
    if (this.takenBytes + bytes > MAX_COPIED_RESPONSE_BYTES) return false;
    if (key !== undefined) {
      if ((this.takenByKey.get(key) ?? 0) + bytes > MAX_COPIED_RESPONSE_BYTES / 2) return false;
      addToCount(this.takenByKey, key, bytes);
    }
    this.takenBytes += bytes;
    return true;
  }
}
