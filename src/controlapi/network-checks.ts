// What a network, and a service's use of networks, must be like.
import { alreadyExists, failedPrecondition, permissionDenied, unimplemented } from '../api/errors.js';
import { nameOf, own } from '../api/objects.js';
import type { IPAMConfig, Network, NetworkSpec, ServiceSpec } from '../api/swarmkit.js';
import { ensure, quoted, shown } from '../model/checks.js';
import { contains, formatSubnet, overlaps, parseAddress, parseCidr, parseIp } from '../model/ip.js';
import { checkAnnotations } from '../model/names.js';
import {
  driverOf,
  isIngress,
  isOverlay,
  MTU_OPTION,
  NODES_LABEL,
  needsIngress,
  networksOf,
  OVERLAY,
  PREDEFINED_LABEL,
  VXLAN_IDS_OPTION,
  vxlanIdsOf,
} from '../model/networks.js';
import { hostBounds, planSubnets, type Subnet, subnetOf, subnetsOf } from '../model/subnets.js';
import { clusterOf, type View } from '../model/view.js';

const BUILT_IN_DRIVERS = [OVERLAY, 'bridge', 'host', 'ipvlan', 'macvlan'];
const MAX_VXLAN_ID = 2 ** 24 - 1;
const MAX_SUBNETS = 64;
const UNROUTABLE = ['0.0.0.0/8', '127.0.0.0/8', '224.0.0.0/4', '::/127', 'fe80::/10', 'ff00::/8'];

function checkSubnet(config: IPAMConfig): Subnet {
  const subnet = subnetOf(config);
  const name = shown(config.subnet);
  ensure(subnet, `ipam configuration: invalid subnet ${name}`);
  if (config.range) {
    const range = parseCidr(config.range);
    ensure(range, `ipam configuration: invalid range ${shown(config.range)}`);
    const inside = contains(subnet.cidr, range) && range.prefix >= subnet.cidr.prefix;
    ensure(inside, `ipam configuration: subnet ${name} does not contain range ${config.range}`);
  }
  const [lowest, highest] = hostBounds(subnet.cidr);
  const gateway: [string, string][] = config.gateway ? [['gateway', config.gateway]] : [];
  for (const [what, text] of [...gateway, ...Object.values(config.reserved).map((text) => ['address', text])]) {
    const ip = parseIp(text ?? '');
    ensure(ip, `ipam configuration: invalid ${what} ${shown(text ?? '')}`);
    ensure(contains(subnet.cidr, ip), `ipam configuration: subnet ${name} does not contain ${what} ${text}`);
    ensure(lowest <= ip.value && ip.value <= highest, `ipam configuration: ${what} ${text} is not a host address`);
  }
  return subnet;
}

function checkOverlay(spec: NetworkSpec, subnets: readonly Subnet[]): void {
  const ipam = spec.ipam?.driver?.name.toLowerCase() || 'default';
  ensure(ipam === 'default', `IPAM driver ${quoted(ipam)} is not supported on overlays: the managers give addresses`);
  ensure(!spec.network, 'an overlay network cannot take its configuration from another network');
  for (const [i, { cidr, from, to, reserved }] of subnets.entries()) {
    const name = formatSubnet(cidr);
    const special = UNROUTABLE.find((range) => overlaps(cidr, parseCidr(range) ?? cidr));
    ensure(!special, `ipam configuration: subnet ${name} overlaps the reserved range ${special}`);
    const setAside = reserved.filter((text) => [parseIp(text)?.value ?? -1n].some((at) => from <= at && at <= to));
    ensure(to - from >= BigInt(Math.max(setAside.length, 1)), `ipam configuration: subnet ${name} is too small`);
    const twin = subnets.slice(0, i).find((other) => overlaps(other.cidr, cidr));
    ensure(!twin, `ipam configuration: subnets ${twin && formatSubnet(twin.cidr)} and ${name} overlap`);
  }
  const ipv6 = spec.ipv6Enabled || subnets.some(({ cidr }) => cidr.family === 6);
  const mtu = own(spec.driverConfig?.options, MTU_OPTION);
  const lowest = ipv6 ? (own(spec.driverConfig?.options, 'encrypted') === undefined ? 1350 : 1430) : 646;
  ensure(
    mtu === undefined || (/^\d+$/.test(mtu) && Number(mtu) >= lowest && Number(mtu) <= 65_000),
    `option ${MTU_OPTION} must be a number from ${lowest} to 65000, not ${quoted(mtu ?? '')}`,
  );
}

function checkVxlanIds(network: Network, all: readonly Network[]): void {
  const ids = vxlanIdsOf(network);
  const text = own(network.spec?.driverConfig?.options, VXLAN_IDS_OPTION) ?? '1';
  ensure(
    /^\d+(,\d+)*$/.test(text) && ids.every((id) => id >= 1 && id <= MAX_VXLAN_ID) && new Set(ids).size === ids.length,
    `option ${VXLAN_IDS_OPTION} must list different numbers from 1 to ${MAX_VXLAN_ID}, not ${quoted(text)}`,
  );
  for (const other of ids.length > 0 ? all : []) {
    const id = vxlanIdsOf(other).find((candidate) => ids.includes(candidate));
    ensure(id === undefined, `VXLAN ID ${id} is in use by network ${nameOf(other)}`);
  }
}

function checkDriver(view: View, driver: string): void {
  const bare = (name: string): string => name.replace(/:latest$/, '');
  const offered = (): boolean =>
    view
      .all('node')
      .flatMap(({ description }) => description?.engine?.plugins ?? [])
      .some(({ type, name }) => type === 'Network' && bare(name) === bare(driver));
  ensure(
    BUILT_IN_DRIVERS.includes(driver) || offered(),
    `error during lookup of plugin ${shown(driver)}: no node has a network driver of that name`,
  );
}

function checkOwnLabels(labels: Readonly<Record<string, string>> = {}): void {
  // Nodes know their Engine's copies of cluster networks by these.
  const reserved = Object.keys(labels).find((key) => key.startsWith('starling.network.'));
  ensure(!reserved, `the label ${quoted(reserved ?? '')} is reserved`);
  const kind = own(labels, NODES_LABEL) ?? 'starling';
  ensure(['starling', 'docker'].includes(kind), `label ${NODES_LABEL} must be starling or docker, not ${quoted(kind)}`);
}

export function checkNewNetwork(view: View, network: Network, spec: NetworkSpec): void {
  ensure(!(spec.attachable && spec.ingress), 'ingress network cannot be attachable');
  checkAnnotations(spec.annotations);
  checkOwnLabels(spec.annotations?.labels);
  if (own(spec.annotations?.labels, PREDEFINED_LABEL) !== undefined) {
    throw permissionDenied(
      `label ${PREDEFINED_LABEL} is for internally created predefined networks and cannot be applied by users`,
    );
  }
  if (spec.ingress && !isOverlay(network)) {
    throw unimplemented('only overlay driver is currently supported for ingress network');
  }
  checkDriver(view, driverOf(network));
  const configs = spec.ipam?.configs ?? [];
  ensure(configs.length <= MAX_SUBNETS, `ipam configuration: a network has at most ${MAX_SUBNETS} subnets`);
  const subnets = configs.map(checkSubnet);
  const all = view.all('network');
  const ingress = isIngress(network) && all.find(isIngress);
  if (ingress) throw alreadyExists(`ingress network (${ingress.id}) is already present`);
  // The store refuses a name in use, and that is the clearer complaint when a command is run twice.
  if (view.byName('network', nameOf(network))) return;
  if (!isOverlay(network)) return;
  checkOverlay(spec, subnets);
  checkVxlanIds(network, all);
  planSubnets(network, all, clusterOf(view));
}

export function checkServiceNetworks(view: View, spec: ServiceSpec): void {
  for (const { target, addresses } of networksOf(spec)) {
    const network = view.get('network', target);
    ensure(network, `network ${shown(target)} not found`);
    ensure(!isIngress(network), `Service cannot be explicitly attached to the ingress network "${nameOf(network)}"`);
    for (const address of addresses) {
      const ip = parseAddress(address);
      const fits = ip && (!isOverlay(network) || subnetsOf(network).some(({ cidr }) => contains(cidr, ip)));
      ensure(fits, `${quoted(address)} is not an address of network ${nameOf(network)}`);
    }
  }
  if (needsIngress(spec) && !view.all('network').some(isIngress)) {
    throw failedPrecondition('service needs ingress network, but no ingress network is present');
  }
}
