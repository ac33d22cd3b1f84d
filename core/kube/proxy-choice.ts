/** Which proxy leads to the API server, by the rules of Go's net/http, which kubectl follows. */
import { FormatError } from '../errors.js';

type ProxyVariables = Readonly<Record<string, string | undefined>>;

const DEFAULT_PORTS: ProxyVariables = {
  'http:': '80',
  'https:': '443',
  'socks5:': '1080',
  'socks5h:': '1080',
};
const IPV4_IN_IPV6 = '0'.repeat(80) + '1'.repeat(16);

export interface HostAndPort {
  /** An IPv6 address has no brackets. */
  host: string;
  port: number;
}

export interface ProxyServer extends HostAndPort {
  protocol: 'http' | 'https' | 'socks5';
  login?: { username: string; password: string };
}

export function endpointOf({ hostname, port, protocol }: URL): HostAndPort {
  return { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || DEFAULT_PORTS[protocol]) };
}

/** `source` names the setting in errors, which never quote its value: it may hold a password. */
export function parseProxy(text: string, source: string): ProxyServer {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname || !DEFAULT_PORTS[url.protocol])
    throw new FormatError(`${source} is no http, https or socks5 URL`);
  const protocol = url.protocol.replace(/h?:$/, '') as ProxyServer['protocol'];
  if (!url.username && !url.password) return { protocol, ...endpointOf(url) };
  try {
    const login = { username: decodeURIComponent(url.username), password: decodeURIComponent(url.password) };
    return { protocol, ...endpointOf(url), login };
  } catch {
    throw new FormatError(`the user or password in ${source} has a % that must be written as %25`);
  }
}

/** An IP address as 32 or 128 binary digits, so that a network is a prefix. Nothing for any other text. */
function bitsOf(address: string): string | undefined {
  if (/^((0|[1-9]\d{0,2})\.){4}$/.test(`${address}.`)) {
    const bits = address.replace(/(\d+)\.?/g, (_, byte) => Number(byte).toString(2).padStart(8, '0'));
    return bits.length === 32 ? bits : undefined;
  }
  if (!/^[\da-f:.]+$/.test(address) || !URL.canParse(`http://[${address}]`)) return undefined;
  const [head = '', tail = ''] = endpointOf(new URL(`http://[${address}]`))
    .host.split('::')
    .map((half) => half.replace(/(\w+):?/g, (_, hex) => Number(`0x${hex}`).toString(2).padStart(16, '0')));
  return head + tail.padStart(128 - head.length, '0');
}

const unmapped = (bits: string): string => (bits.startsWith(IPV4_IN_IPV6) ? bits.slice(96) : bits);

function networkHas(address: string, prefixLength: number, hostBits: string): boolean {
  // Kubernetes, unlike Go, allows leading zeros in a network.
  const bits = bitsOf(address.includes(':') ? address : address.replace(/\b0+(?=\d)/g, ''));
  if (bits === undefined || prefixLength > bits.length) return false;
  const prefix = bits.slice(0, prefixLength);
  const family = prefix.startsWith(IPV4_IN_IPV6) ? 32 : bits.length;
  return hostBits.length === family && hostBits.startsWith(unmapped(prefix));
}

/** Whether one entry of NO_PROXY covers the server. An entry that cannot be read covers nothing. */
function covers(entry: string, { host, port }: HostAndPort, hostBits: string | undefined): boolean {
  if (entry === '*') return true;
  const [, network, prefixLength] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  if (network) return hostBits !== undefined && networkHas(network, Number(prefixLength), hostBits);
  const [, name = entry, onlyPort] =
    /^\[(.*)\]:([^:]*)$/.exec(entry) ?? /^([^:]*):([^:]*)$/.exec(entry) ?? [];
  if (!name || (onlyPort && onlyPort !== `${port}`)) return false;
  const bits = bitsOf(name);
  if (bits !== undefined || hostBits !== undefined) return bits !== undefined && unmapped(bits) === hostBits;
  const domain = name.replace(/^\*\./, '.');
  return domain.startsWith('.') ? host.endsWith(domain) : `.${host}`.endsWith(`.${domain}`);
}

/** The proxy that HTTPS_PROXY, HTTP_PROXY and NO_PROXY give for a server. Loopback never has one. */
export function proxyFromVariables(server: URL, variables: ProxyVariables): ProxyServer | undefined {
  const spellingInUse = (name: string): string => (variables[name] ? name : name.toLowerCase());
  const source = spellingInUse(server.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY');
  const proxy = variables[source];
  if (!proxy) return undefined;

  const endpoint = endpointOf(server);
  const bits = bitsOf(endpoint.host);
  const hostBits = bits && unmapped(bits);
  const entries = `${variables[spellingInUse('NO_PROXY')] ?? ''},127.0.0.0/8,::1`.toLowerCase().split(',');
  if (endpoint.host === 'localhost' || entries.some((entry) => covers(entry.trim(), endpoint, hostBits)))
    return undefined;
  return parseProxy(proxy.includes('://') ? proxy : `http://${proxy}`, source);
}
