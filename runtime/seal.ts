import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';

const CIPHER = 'aes-256-gcm';
const SALT_BYTES = 16;
const TAG_BYTES = 16;

export function newSecret(): string {
  return randomBytes(32).toString('base64url');
}

/** Each message has a key of its own, so no number of renewals wears a secret out. */
function keyAndNonce(secret: string, salt: Buffer): [Buffer, Buffer] {
  const bytes = Buffer.from(hkdfSync('sha256', secret, salt, 'shardset', 44));
  return [bytes.subarray(0, 32), bytes.subarray(32)];
}

/** Encrypts text, as base64. No two results are alike, so one cannot be used to test a guess. */
export function sealText(secret: string, text: string): string {
  const salt = randomBytes(SALT_BYTES);
  const cipher = createCipheriv(CIPHER, ...keyAndNonce(secret, salt));
  const body = Buffer.concat([cipher.update(text), cipher.final()]);
  return Buffer.concat([salt, body, cipher.getAuthTag()]).toString('base64');
}

/** Nothing if it was sealed with another secret, or has been changed. */
export function unseal(secret: string, sealed: string): string | undefined {
  const bytes = Buffer.from(sealed, 'base64');
  if (bytes.length < SALT_BYTES + TAG_BYTES) return undefined;
  const decipher = createDecipheriv(CIPHER, ...keyAndNonce(secret, bytes.subarray(0, SALT_BYTES)));
  decipher.setAuthTag(bytes.subarray(-TAG_BYTES));
  const body = decipher.update(bytes.subarray(SALT_BYTES, -TAG_BYTES));
  try {
    return Buffer.concat([body, decipher.final()]).toString();
  } catch {
    return undefined;
  }
}
