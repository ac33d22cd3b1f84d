export const QUANTITY = /^\+?(\d+\.?\d*|\.\d+)(?:([KMGTPE])i|([numkMGTPE])|[eE]([-+]?\d+))?$/;

const EXPONENTS: Record<string, number> = { n: -9, u: -6, m: -3, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };

/** What a Kubernetes quantity such as `250m` or `1.5Gi` amounts to. Equal quantities give equal numbers. */
export function amountOf(quantity: string | number): number {
  const [, digits, binary, decimal = '', exponent = EXPONENTS[decimal] ?? 0] =
    QUANTITY.exec(`${quantity}`) ?? [];
  return binary ? Number(digits) * 1024 ** ('KMGTPE'.indexOf(binary) + 1) : Number(`${digits}e${exponent}`);
}
