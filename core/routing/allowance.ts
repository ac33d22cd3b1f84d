import { MAX_COPIED_ANSWER_BYTES, SMALL_ANSWER_BYTES } from '../limits.js';

export interface Share {
  /** Returns false, and takes nothing, if there is no room. */
  take(bytes: number): boolean;
  release(): void;
}

/** Bounds the answers that are being copied at once. A small one always fits, so large ones cannot starve it. */
export class Allowance {
  private takenBytes = 0;

  share(): Share {
    let heldBytes = 0;
    const charge = (bytes: number): number => Math.max(0, bytes - SMALL_ANSWER_BYTES);
    return {
      take: (bytes) => {
        const takenBytes = this.takenBytes - charge(heldBytes) + charge(heldBytes + bytes);
        if (takenBytes > MAX_COPIED_ANSWER_BYTES) return false;
        this.takenBytes = takenBytes;
        heldBytes += bytes;
        return true;
      },
      release: () => {
        this.takenBytes -= charge(heldBytes);
        heldBytes = 0;
      },
    };
  }
}
