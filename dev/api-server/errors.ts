/** Sent as a Kubernetes Status object. */
export class StatusError extends Error {
  constructor(
    readonly code: number,
    readonly reason: string,
    message: string,
    readonly objectName?: string,
  ) {
    super(message);
  }

  get body(): object {
    const { code, reason, message, objectName: name } = this;
    const details = name === undefined ? {} : { name };
    return {
      apiVersion: 'v1',
      kind: 'Status',
      metadata: {},
      status: 'Failure',
      code,
      reason,
      message,
      details,
    };
  }
}
