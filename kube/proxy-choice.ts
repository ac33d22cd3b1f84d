/** Which proxy leads to the API server, by the rules of Go's net/http, which kubectl follows. */
import { BlockList, isIP, isIPv6 } from 'node:net';
import { FormatError } from '../core/errors.js';

type ProxyVariables = Readonly<Record<string, string | undefined>>;

const DEFAULT_PORTS: ProxyVariables = {
  'http:': '80',
  'https:': '443',
  'socks5:': '1080',
  'socks5h:': '1080',
};
/** IPv6 writes IPv4 addresses as the network ::ffff:0:0/96. */
const MAPPED_PREFIX_LENGTH = 96;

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

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIPv6(address) ? 'ipv6' : 'ipv4');
const bitsIn = (address: string): number => (isIPv6(address) ? 128 : 32);

function isInNetwork(host: string, address: string, prefixLength: number): boolean {
  if (!isIP(host) || !isIP(address) || prefixLength > bitsIn(address)) return false;
  // In Go, unlike in Node, a wide IPv6 network such as ::/0 holds no IPv4 address.
  if (isIPv6(address) && prefixLength < MAPPED_PREFIX_LENGTH && isInNetwork(host, '0.0.0.0', 0)) return false;
  const network = new BlockList();
  network.addSubnet(address, prefixLength, familyOf(address));
  return network.check(host, familyOf(host));
}

/** Whether one entry of NO_PROXY covers the server. An entry that cannot be read covers nothing. */
function covers(entry: string, { host, port }: HostAndPort): boolean {
  if (entry === '*') return true;
  const [, network, prefixLength] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
  if (network) {
    // Kubernetes, unlike Go, allows leading zeros in a network.
    const address = network.includes(':') ? network : network.replace(/\b0+(?=\d)/g, '');
    return isInNetwork(host, address, Number(prefixLength));
  }
  const [, name = entry, onlyPort] =
    /^\[(.*)\]:([^:]*)$/.exec(entry) ?? /^([^:]*):([^:]*)$/.exec(entry) ?? [];
  if (!name || (onlyPort && onlyPort !== `${port}`)) return false;
  if (isIP(name) || isIP(host)) return isInNetwork(host, name, bitsIn(name));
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
  const entries = `${variables[spellingInUse('NO_PROXY')] ?? ''},127.0.0.0/8,::1`.toLowerCase().split(',');
  if (endpoint.host === 'localhost' || entries.some((entry) => covers(entry.trim(), endpoint)))
    return undefined;
  return parseProxy(proxy.includes('://') ? proxy : `http://${proxy}`, source);
}
