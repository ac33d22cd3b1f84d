const HANDLE = /^v1\.([\w-]{1,200})\.(0|[1-9]\d{0,15})\.([\w-]{22})$/;

/** What a caller is given for a session. The first two parts only find the process; the secret is the right to call. */
export interface Handle {
  memberId: string;
  /** Of the grant under which the session began. It tells a sender whether its map is new enough. */
  epoch: number;
  /** 128 random bits, which only that process knows. */
  secret: string;
}

export function formatHandle({ memberId, epoch, secret }: Handle): string {
  return `v1.${Buffer.from(memberId).toString('base64url')}.${epoch}.${secret}`;
}

export function parseHandle(text: string): Handle | undefined {
  const [, member, epoch, secret] = HANDLE.exec(text) ?? [];
  if (member === undefined || secret === undefined) return undefined;
  return { memberId: Buffer.from(member, 'base64url').toString(), epoch: Number(epoch), secret };
}
