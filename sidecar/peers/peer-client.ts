import { Agent, request, type IncomingMessage, type RequestOptions } from 'node:http';
import { Agent as TlsAgent, request as tlsRequest } from 'node:https';
import { Problem } from '../../core/errors.js';
import { podUidOf } from '../../core/member/record.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import { HEADER, type RawHeaders } from '../../core/routing/headers.js';
import type { AssignmentCache } from '../assignment-cache.js';
import type { Answer } from '../routing/answer.js';
import { NotDelivered, type Call } from '../routing/call.js';
import { exchange, Unreachable, type Hop } from '../routing/exchange.js';
import { PEER_SERVER_NAME, type PeerCredentials } from './credentials.js';
import { GUARD_AUDIENCE, type MemberKey } from './member-key.js';

const IDLE_MS = 30_000;
const PROBE_TIMEOUT_MS = 1000;
/** How long the answers of a member that has left the status may take to arrive. */
const FAREWELL_MS = 3000;

export interface PeerClientOptions {
  credentials: PeerCredentials;
  key: MemberKey;
  /** Above all of a peer's own waits, so that its more exact error comes first. */
  silenceMs: number;
  onUnreachable: (set: AssignmentCache, member: AssignedMember) => void;
}

function parseAddress(address: string): { host: string; port: number } | undefined {
  const [, ipv6, name, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(address) ?? [];
  const host = ipv6 ?? name;
  return host === undefined || Number(port) > 65_535 ? undefined : { host, port: Number(port) };
}

/** Calls to other sidecars. Each member has its own connections, which end when it leaves the status. */
export class PeerClient {
  private readonly agents = new Map<AssignmentCache, Map<string, Agent>>();
  private readonly guardAgent: Agent;
  private readonly probes = new Map<string, Promise<boolean>>();

  constructor(private readonly options: PeerClientOptions) {
    this.guardAgent = this.newAgent();
  }

  async toMember(
    set: AssignmentCache,
    member: AssignedMember,
    kind: 'route' | 'broadcast',
    call: Call,
    headers: RawHeaders,
  ): Promise<Answer> {
    // A call sent to a frozen owner could never be repeated. One that waits can go to the next owner.
    if (member.state === 'Silent' && !(await this.probe(set, member)))
      throw new NotDelivered('the owner is silent');
    const podUid = podUidOf(member.id);
    const expected = [
      HEADER.podUid,
      podUid,
      HEADER.set,
      set.name,
      HEADER.memberProof,
      this.options.key.proofFor(podUid),
    ];
    try {
      return await this.send(member.address, this.agentFor(set, member), kind, call, [
        ...headers,
        ...expected,
      ]);
    } catch (error) {
      if (error instanceof Unreachable) this.options.onUnreachable(set, member);
      throw error;
    }
  }

  toGuard(address: string, call: Call): Promise<Answer> {
    if (!parseAddress(address))
      throw new Problem('bad_request', "the guard's address must be HOST:PORT, or local");
    return this.send(address, this.guardAgent, 'guarded', call, [
      HEADER.memberProof,
      this.options.key.proofFor(GUARD_AUDIENCE),
    ]);
  }

  /** A call without bodies. Resolves to the head of the answer, or to nothing if none came in time. */
  knock(
    set: AssignmentCache,
    member: AssignedMember,
    { timeoutMs, ...call }: Pick<RequestOptions, 'method' | 'path' | 'headers'> & { timeoutMs: number },
  ): Promise<IncomingMessage | undefined> {
    return new Promise((resolve) => {
      const address = parseAddress(member.address);
      if (!address) return resolve(undefined);
      const agent = this.agentFor(set, member);
      const options = { ...address, ...call, agent, signal: AbortSignal.timeout(Math.ceil(timeoutMs)) };
      (agent instanceof TlsAgent ? tlsRequest : request)(options, (answer) =>
        resolve(answer.on('error', () => undefined).resume()),
      )
        .on('error', () => resolve(undefined))
        .end();
    });
  }

  /** Returns whether the member answers, and reports it if it does not. */
  probe(set: AssignmentCache, member: AssignedMember): Promise<boolean> {
    const probing =
      this.probes.get(member.id) ??
      this.knock(set, member, { path: '/healthz', timeoutMs: PROBE_TIMEOUT_MS }).then((answer) => {
        const reachable = answer?.statusCode === 200;
        this.probes.delete(member.id);
        if (!reachable) this.options.onUnreachable(set, member);
        return reachable;
      });
    this.probes.set(member.id, probing);
    return probing;
  }

  /** Ends the calls that wait on members which are no longer listed, as one that was frozen would never answer. */
  prune(set: AssignmentCache): void {
    const listed = new Set(set.current?.members.map(({ id }) => id));
    const agents = this.agents.get(set);
    for (const [id, agent] of agents ?? []) {
      if (listed.has(id)) continue;
      agents?.delete(id);
      setTimeout(() => agent.destroy(), FAREWELL_MS).unref();
    }
  }

  /** New connections trust the rotated CA. */
  trust(ca: string): void {
    for (const agent of this.allAgents()) if (agent instanceof TlsAgent) agent.options.ca = ca;
  }

  close(): void {
    for (const agent of this.allAgents()) agent.destroy();
  }

  private allAgents(): Agent[] {
    return [this.guardAgent, ...[...this.agents.values()].flatMap((agents) => [...agents.values()])];
  }

  private async send(
    address: string,
    agent: Agent,
    kind: string,
    call: Call,
    extra: RawHeaders,
  ): Promise<Answer> {
    const { credentials, silenceMs } = this.options;
    const target = parseAddress(address);
    if (!target) throw new Unreachable("the member's address is malformed");
    const headers = [...extra, HEADER.peerToken, credentials.requireToken()];
    if (call.guarded)
      headers.push(
        HEADER.machine,
        encodeURIComponent(call.guarded.machine),
        HEADER.token,
        call.guarded.token,
      );
    const hop: Hop = {
      ...target,
      agent,
      path: `/v1/peer/${kind}${call.path}`,
      headers,
      isPeer: true,
      silenceMs,
      signal: call.hungUp,
    };
    return exchange(call, hop);
  }

  private agentFor(set: AssignmentCache, { id }: AssignedMember): Agent {
    const agents = this.agents.get(set) ?? new Map<string, Agent>();
    const agent = agents.get(id) ?? this.newAgent();
    this.agents.set(set, agents.set(id, agent));
    return agent;
  }

  private newAgent(): Agent {
    const { tls } = this.options.credentials;
    const options = { keepAlive: true, timeout: IDLE_MS };
    return tls ? new TlsAgent({ ...options, ca: tls.ca, servername: PEER_SERVER_NAME }) : new Agent(options);
  }
}
