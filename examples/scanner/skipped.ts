/** Why something was left out. A failure makes the scan incomplete; the others hold no text that it could have read. */
export const SKIP_REASONS = {
  binary: { isFailure: false, text: 'binary file' },
  link: { isFailure: false, text: 'symbolic link' },
  special: { isFailure: false, text: 'device, pipe or socket' },
  deleted: { isFailure: false, text: 'deleted during the scan' },
  encoding: { isFailure: false, text: 'bytes that are not UTF-8, in a file that was otherwise scanned' },
  returns: { isFailure: false, text: 'line ends of CR alone, in a file that was scanned as one line' },
  submodule: { isFailure: false, text: 'submodule that is not checked out' },
  empty: { isFailure: false, text: 'repository without a commit' },
  shallow: { isFailure: false, text: 'history that a shallow clone lacks' },
  unreadable: { isFailure: true, text: 'unreadable' },
  slow: { isFailure: true, text: 'pattern too slow' },
  long: { isFailure: true, text: 'line too long to test whole' },
  repository: { isFailure: true, text: 'broken repository' },
  ref: { isFailure: true, text: 'unknown or broken ref' },
  object: { isFailure: true, text: 'missing or damaged git object' },
  range: { isFailure: true, text: 'range that the run did not finish' },
} as const;

export interface Skip {
  reason: keyof typeof SKIP_REASONS;
  /** An error's code or message, or the lines concerned. */
  detail?: string;
}

export function isFailure(skip: Skip | undefined): skip is Skip {
  return skip !== undefined && SKIP_REASONS[skip.reason].isFailure;
}

export function detailOf(error: unknown): string {
  const { code, message } = error as NodeJS.ErrnoException;
  return typeof code === 'string' ? code : message;
}
