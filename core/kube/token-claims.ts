/** What a service-account token says of itself, unverified. Nothing if it is no JWT. */
export function tokenClaims(token: string): unknown {
  try {
    return JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString());
  } catch {
    return undefined;
  }
}
