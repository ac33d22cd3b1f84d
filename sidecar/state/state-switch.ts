import { Problem } from '../../core/errors.js';
import type { Call } from '../routing/call.js';
import type { CallTransaction, DeliveredCall, StateHooks } from '../routing/transactions.js';
import type { HttpResponse } from '../transport/messages.js';
import type { StateService, StateServiceParts } from './state-service.js';

export type LoadState = () => Promise<(parts: StateServiceParts) => StateService>;

/** Runs the state service while the set has `spec.state`. Until then, none of its code is loaded. */
export class StateSwitch implements StateHooks {
  service: StateService | undefined;

  constructor(
    /** Absent for a sidecar that holds no shards. */
    private readonly load: LoadState | undefined,
    /** Asked for when first needed, since the request path is made after this. */
    private readonly parts: () => StateServiceParts,
  ) {}

  begin(delivered: DeliveredCall): CallTransaction | undefined {
    return this.service?.begin(delivered);
  }

  callOf(token: string | undefined): Call | undefined {
    return this.service?.callOf(token);
  }

  async serve(call: Call): Promise<HttpResponse> {
    if (this.service) return this.service.serve(call);
    const { set } = this.parts();
    // Not `not_found`, which an app would take for a value that is missing.
    if (!set.require().spec.state) throw new Problem('bad_request', `ShardSet ${set.name} has no spec.state`);
    if (!this.load) throw new Problem('not_owner', 'this sidecar is proxy-only, and holds no shards');
    throw new Problem('not_ready', 'the sidecar is still loading what spec.state needs');
  }

  async run(signal: AbortSignal): Promise<void> {
    const { load } = this;
    if (!load) return;
    const parts = this.parts();
    const { set, membership } = parts;
    const isWanted = (): boolean => set.current?.spec.state !== undefined;
    // A set that cannot be read just now has no shards here, and will most likely have state again.
    const isUnwanted = (): boolean => set.current !== undefined && !isWanted();
    let create: Awaited<ReturnType<LoadState>> | undefined;
    while (await set.changed.waitFor(isWanted, Infinity, signal)) {
      create ??= await load();
      if (signal.aborted) return;
      const stop = new AbortController();
      this.service = create(parts);
      const running = this.service.run(stop.signal);
      await Promise.race([running, set.changed.waitFor(isUnwanted, Infinity, signal)]);
      stop.abort();
      this.service = undefined;
      await running;
      membership.change((member) => (member.database = undefined));
      if (signal.aborted) return;
    }
  }
}
