// The resolver settings that lead a task's queries to us.
import type { ContainerSpec_DNSConfig } from '../../../api/swarmkit.js';
import type { ContainerNetworking } from '../task-networking.js';
import { SEARCH_SUFFIX } from './protocol.js';
import type { ResolvConf } from './resolv-conf.js';

/** The Engine asks no more servers than this. */
const MAX_SERVERS = 3;

const isNdots = (option: string): boolean => option.startsWith('ndots:');

/** The Engine's settings stand between a task's own and the host's. Its servers must be listed, since ours replaces them. */
export function withEngineSettings(
  given: ContainerSpec_DNSConfig | undefined,
  engine: ResolvConf,
  host: ResolvConf,
): { own: ContainerSpec_DNSConfig; host: ResolvConf } {
  const { nameservers = [], search = [], options = [] } = given ?? {};
  const first = (...lists: (readonly string[])[]): string[] => [...(lists.find(({ length }) => length > 0) ?? [])];
  return {
    own: { nameservers: first(nameservers, engine.servers), search, options },
    host: { ...host, search: first(engine.search, host.search), options: first(engine.options, host.options) },
  };
}

/**
 * With any `ndots` option, even the host's, the Engine forwards no name of one label. So an inherited one is left
 * out, and the user's own is met with a search suffix that makes such names longer.
 */
export function dnsSettings(
  gateway: string | undefined,
  own: ContainerSpec_DNSConfig | undefined,
  host: ResolvConf,
): Omit<ContainerNetworking['hostConfig'], 'NetworkMode'> {
  const { nameservers = [], search = [], options = [] } = own ?? {};
  if (!gateway) return { Dns: nameservers, DnsSearch: search, DnsOptions: options };
  const Dns = [gateway, ...nameservers].slice(0, MAX_SERVERS);
  if (options.some((option) => isNdots(option) && option !== 'ndots:0')) {
    const domains = (search.length > 0 ? search : host.search).filter((domain) => domain !== '.');
    return { Dns, DnsSearch: [SEARCH_SUFFIX, ...domains], DnsOptions: options };
  }
  const source = options.length > 0 ? options : host.options;
  if (!source.some(isNdots)) return { Dns, DnsSearch: search, DnsOptions: options };
  const rest = source.filter((option) => !isNdots(option));
  // An empty list would mean the host's again. This one is the resolver's default.
  return { Dns, DnsSearch: search, DnsOptions: rest.length > 0 ? rest : ['attempts:2'] };
}
