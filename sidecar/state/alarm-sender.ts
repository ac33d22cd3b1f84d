import {
  afterAttempt,
  firstDue,
  nextAttempt,
  nextWakeMs,
  type Alarm,
  type Alarms,
} from '../../core/alarms/alarms.js';
import { messageOf } from '../../core/errors.js';
import { NO_BYTES } from '../../core/http/body-stream.js';
import { TRACEPARENT, validTraceparent } from '../../core/http/trace.js';
import { RoutedKey } from '../../core/routing/routed-key.js';
import { alarmCallOf } from '../../core/state/alarm-calls.js';
import { Changes } from '../../core/state/changes.js';
import type { Warn } from '../../runtime/throttle.js';
import type { StateMetrics } from '../metrics/state-metrics.js';
import { outcomeOfError } from '../reports/call-report.js';
import { OWN_APP } from '../routing/call.js';
import type { Delivery } from '../routing/delivery.js';
import type { Responder } from '../routing/responder.js';
import { NotDelivered } from '../transport/messages.js';
import { readReply } from '../transport/responses.js';
import { WholeRequest } from '../transport/whole-request.js';
import type { StoredShard } from './stored-shard.js';

/** When to try again an alarm that the app never got, as during a pause of its shard. */
const UNDELIVERED_RETRY_MS = 1000;

export class AlarmPost extends WholeRequest {
  readonly alarm: Alarm;

  constructor(alarm: Alarm) {
    const { path, body } = alarmCallOf(alarm);
    const bytes = body === undefined ? NO_BYTES : Buffer.from(JSON.stringify(body));
    const headers = body === undefined ? [] : ['Content-Type', 'application/json'];
    const traceparent = validTraceparent(alarm.traceparent);
    if (traceparent !== undefined) headers.push(TRACEPARENT, traceparent);
    super('POST', path, headers, bytes);
    this.alarm = alarm;
  }
}

export interface AlarmSenderOptions {
  delivery: Pick<Delivery, 'routed'>;
  responder: Pick<Responder, 'open'>;
  callTimeoutMs: number;
  metrics: StateMetrics;
  warn: Warn;
  /** The database's time. */
  now: () => number;
}

/** Sends due alarms to this pod's app as routed calls. An alarm that succeeds is taken off in its call's commit. */
export class AlarmSender {
  constructor(private readonly options: AlarmSenderOptions) {}

  /** Sends the key's first alarm that is due, if any. Resolves to when the key is to be looked at again. */
  async fire(shard: StoredShard, key: string): Promise<number | undefined> {
    const { now, metrics, warn } = this.options;
    const due = firstDue(await shard.alarms(key), now());
    if (due) {
      const outcome = await this.send(key, due);
      if (outcome === 'undelivered')
        return Math.max(now() + UNDELIVERED_RETRY_MS, nextWakeMs(await shard.alarms(key)) ?? 0);
      metrics.alarms.inc({ result: outcome === 'ok' ? 'ok' : 'failed' });
      if (outcome !== 'ok') {
        const { path } = alarmCallOf(due);
        warn(
          { shard: shard.shard, path: path.split('?')[0], attempt: nextAttempt(due).number },
          `an alarm failed, and will be tried again: ${outcome.fault}`,
        );
        await this.postpone(shard, key, due);
      }
    }
    return nextWakeMs(await shard.alarms(key));
  }

  private async send(key: string, due: Alarm): Promise<'ok' | 'undelivered' | { fault: string }> {
    const { delivery, responder, callTimeoutMs, metrics, now } = this.options;
    const request = new AlarmPost(due);
    const call = responder.open(request, 'alarm', request.url);
    const delayMs = now() - due.dueMs;
    try {
      call.alarm = nextAttempt(due);
      call.admit(OWN_APP, key);
      const response = await delivery.routed(new RoutedKey(key), call);
      if (!due.failures) metrics.alarmDelaySeconds.observe(delayMs / 1000);
      await readReply(response, callTimeoutMs);
      call.report?.onOutcome({ status: response.status });
      return response.status < 300 ? 'ok' : { fault: `the app answered ${response.status}` };
    } catch (error) {
      call.report?.onOutcome(outcomeOfError(error));
      // It may have found no room, or no turn.
      const hasReachedApp = call.isTransaction && !(error instanceof NotDelivered);
      return hasReachedApp ? { fault: messageOf(error) } : 'undelivered';
    } finally {
      request.close();
    }
  }

  private async postpone(shard: StoredShard, key: string, due: Alarm): Promise<void> {
    const [attempt, nowMs, random] = [nextAttempt(due), this.options.now(), Math.random()];
    const apply = (alarms: Alarms): Alarms => afterAttempt(alarms, attempt, 'failed', nowMs, random);
    await shard.commit(key, Changes.of({ kind: 'alarm', name: due.name, apply }));
  }
}
