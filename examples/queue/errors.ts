const LEGACY = 'AWS.SimpleQueueService.';
export const MAX_QUOTED_LENGTH = 1024;

/** The status, and the code that the Query protocol has if it differs. SDKs read both. */
const ERRORS = {
  BatchEntryIdsNotDistinct: [400, `${LEGACY}BatchEntryIdsNotDistinct`],
  BatchRequestTooLong: [400, `${LEGACY}BatchRequestTooLong`],
  EmptyBatchRequest: [400, `${LEGACY}EmptyBatchRequest`],
  InternalFailure: [500],
  InvalidAction: [400],
  InvalidAddress: [404],
  InvalidAttributeName: [400],
  InvalidAttributeValue: [400],
  InvalidBatchEntryId: [400, `${LEGACY}InvalidBatchEntryId`],
  InvalidMessageContents: [400],
  InvalidParameterValue: [400],
  InvalidSecurity: [403],
  MessageNotInflight: [400, `${LEGACY}MessageNotInflight`],
  MissingAction: [400],
  MissingParameter: [400],
  OverLimit: [403],
  PurgeQueueInProgress: [403, `${LEGACY}PurgeQueueInProgress`],
  QueueDeletedRecently: [400, `${LEGACY}QueueDeletedRecently`],
  QueueDoesNotExist: [400, `${LEGACY}NonExistentQueue`],
  QueueNameExists: [400, 'QueueAlreadyExists'],
  ReceiptHandleIsInvalid: [404],
  RequestThrottled: [403],
  ResourceNotFoundException: [404],
  ServiceUnavailable: [503],
  TooManyEntriesInBatchRequest: [400, `${LEGACY}TooManyEntriesInBatchRequest`],
  UnsupportedOperation: [400, `${LEGACY}UnsupportedOperation`],
} satisfies Record<string, [number, string?]>;

export type ErrorName = keyof typeof ERRORS;

/** An error as it travels between pods. */
export interface Fault {
  name: ErrorName;
  message: string;
}

export class SqsError extends Error {
  constructor(
    override readonly name: ErrorName,
    message: string,
  ) {
    super(message);
  }

  static from({ name, message }: Fault): SqsError {
    return new SqsError(name, message);
  }

  get status(): number {
    return ERRORS[this.name][0];
  }

  /** Whose fault it is. */
  get side(): 'Sender' | 'Receiver' {
    return this.status < 500 ? 'Sender' : 'Receiver';
  }

  get queryCode(): string {
    const [, code = this.name]: [number, string?] = ERRORS[this.name];
    return code;
  }

  get fault(): Fault {
    return { name: this.name, message: this.message };
  }
}

export function invalid(message: string): SqsError {
  return new SqsError('InvalidParameterValue', message);
}

/** In the words of SQS, since some clients match on them. */
export function invalidValue(name: string, value: unknown, reason: string): SqsError {
  const shown = (typeof value === 'string' ? value : JSON.stringify(value)).slice(0, MAX_QUOTED_LENGTH);
  return invalid(`Value ${shown} for parameter ${name} is invalid. Reason: ${reason}`);
}

export function missing(name: string): SqsError {
  return new SqsError('MissingParameter', `The request must contain the parameter ${name}.`);
}

export function noSuchQueue(): SqsError {
  return new SqsError('QueueDoesNotExist', 'The specified queue does not exist.');
}

export function isNamed(error: unknown, name: ErrorName): boolean {
  return error instanceof SqsError && error.name === name;
}

/** One entry's part of the response to a batch. */
export type Result<T> = (T & { error?: undefined }) | { error: Fault };

export function resultOf<T extends object>(attempt: () => T): Result<T> {
  try {
    return attempt();
  } catch (error) {
    if (error instanceof SqsError) return { error: error.fault };
    throw error;
  }
}
