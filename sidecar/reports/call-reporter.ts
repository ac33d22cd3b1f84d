import type { Logger } from '../../runtime/log.js';
import { isServerFault, type CallFacts, type CallKind, type CallOutcome } from './call-record.js';
import { CallReport, type AccessLog, type Tracing } from './call-report.js';

export interface AccessLogSettings {
  /** `slow` takes in the calls that failed. */
  accessLog: 'off' | 'slow' | 'all';
  slowCallMs: number;
}

function hasFailed(kind: CallKind, outcome: CallOutcome): boolean {
  const { status = 0, error } = outcome;
  if (kind === 'alarm' && status >= 300) return true;
  // A value that is missing is an ordinary answer, and a sender that is refused tries again.
  const isOrdinary = error === 'refused' || (kind === 'state' && error === 'not_found');
  return isServerFault(outcome) || (error !== undefined && !isOrdinary);
}

/** Decides which calls get a report, and writes the access log. */
export class CallReporter {
  tracing: Tracing | undefined;
  private readonly log: AccessLog | undefined;

  constructor({ accessLog, slowCallMs }: AccessLogSettings, log: Logger) {
    if (accessLog === 'off') return;
    // Whoever asks for it wants it at any --log-level.
    const lines = log.child({}, { level: 'info' });
    this.log = {
      wants: (kind, outcome, ms) => accessLog === 'all' || ms >= slowCallMs || hasFailed(kind, outcome),
      write: (record) => lines.info(record, 'call'),
    };
  }

  begin(facts: CallFacts): CallReport | undefined {
    const spans = this.tracing?.begin(facts);
    return spans || this.log ? new CallReport(facts, spans, this.log) : undefined;
  }
}
