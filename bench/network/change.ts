// How long one endpoint change takes from reaching the agent to being in the kernel, with many services present.
// Usage, as root: npx tsx bench/network/change.ts [SERVICES] [CHANGES]
import { execFileSync, spawnSync } from 'node:child_process';
import { Directory } from '../../src/agent/network/directory.js';
import { findDataPath } from '../../src/agent/network/kernel/data-path.js';
import { Kernel } from '../../src/agent/network/kernel/kernel.js';
import { EndpointsMessage } from '../../src/api/starling.js';
import { VXLAN_IDS_OPTION } from '../../src/model/networks.js';
import { systemRuntime } from '../../src/runtime/runtime.js';

const [services = 1000, changes = 100] = process.argv.slice(2).map(Number);
const REPLICAS = 3;

// All of it happens in namespaces of its own, which end with the process.
if (!process.env.BENCH_INSIDE) {
  const command = ['--net', '--mount', process.execPath, ...process.execArgv, ...process.argv.slice(1)];
  process.exit(
    spawnSync('unshare', command, { stdio: 'inherit', env: { ...process.env, BENCH_INSIDE: '1' } }).status ?? 1,
  );
}
execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', '/run']);
execFileSync('sysctl', ['--write', 'net.ipv4.ip_forward=1']);
execFileSync('ip', ['-batch', '-'], {
  input: 'link add eth0 up type veth peer name wire\nlink set wire up\naddress add 192.0.2.1/24 dev eth0\n',
});

const range = (count: number): number[] => Array.from({ length: count }, (_, i) => i);
const address = (network: number, n: number): string => `10.${network}.${n >> 8}.${n & 255}`;
const idOf = (network: number): string => `${network}`.repeat(25);
const portsOf = (service: number) => [{ publishedPort: 20_000 + service, targetPort: 80 }];

function task(network: number, service: number, n: number, serving: boolean) {
  const addresses = [address(network, 10 + services + n)];
  return {
    id: `task${n}`,
    nodeId: `node${1 + (n % 2)}`,
    serviceId: `service${service}`,
    addresses,
    serving,
    ports: portsOf(service),
  };
}

function overlay(network: number, ingress: boolean) {
  return {
    networkId: idOf(network),
    reset: true,
    joined: true,
    network: {
      id: idOf(network),
      spec: { ingress, annotations: { name: ingress ? 'ingress' : 'overlay' } },
      driverState: { name: 'overlay', options: { [VXLAN_IDS_OPTION]: `${4096 + network}` } },
      ipam: { configs: [{ subnet: `10.${network}.0.0/16`, gateway: address(network, 1) }] },
    },
    members: range(3).map((i) => ({
      id: `node${i}`,
      dataPath: `192.0.2.${i + 1}`,
      addresses: [address(network, 2 + i)],
    })),
    services: range(services).map((i) => ({
      id: `service${i}`,
      virtualIps: [address(network, 10 + i)],
      ports: portsOf(i),
    })),
    tasks: range(services * REPLICAS).map((n) => task(network, n % services, n, true)),
  };
}

const fail = (...said: unknown[]): never => {
  console.error(...said);
  process.exit(1);
};
const log = { debug: fail, info() {}, warn: fail, error: fail, child: () => log };
const life = new AbortController();
const directory = new Directory();
const path = await findDataPath('eth0', []);
const kernel = new Kernel(systemRuntime(log), life.signal, 'node0', directory, () => path);

async function timed(overlays: object[], complete = false): Promise<number> {
  const message = EndpointsMessage.fromPartial({ complete, dataPathPort: 4789, overlays });
  const start = performance.now();
  await kernel.apply(directory.apply([message]));
  return performance.now() - start;
}

async function series(change: (service: number, n: number) => object[]): Promise<object> {
  const times: number[] = [];
  for (const i of range(changes)) {
    times.push(await timed(change(i % services, services * REPLICAS + i)));
    await kernel.idle();
  }
  times.sort((a, b) => a - b);
  const at = (share: number): number => Number(times[Math.ceil(share * times.length) - 1]?.toFixed(1));
  return { medianMs: at(0.5), p95Ms: at(0.95), maxMs: at(1) };
}

const onBoth = (part: (network: number) => object): object[] =>
  [0, 1].map((n) => ({ networkId: idOf(n), joined: true, ...part(n) }));
const backends = (): number =>
  execFileSync('ip', ['netns', 'exec', `starling-${idOf(1)}`, 'nft', 'list map inet starling backends_ip'])
    .toString()
    .split(' : 10.').length - 1;

const loadMs = Math.round(await timed([overlay(0, true), overlay(1, false)], true));
const assigned = await series((service, n) => onBoth((network) => ({ tasks: [task(network, service, n, false)] })));
const enters = await series((service, n) => onBoth((network) => ({ tasks: [task(network, service, n, true)] })));
if (backends() !== services * REPLICAS + changes) fail(`the kernel holds ${backends()} backends`);
const leaves = await series((service, n) => onBoth((network) => ({ tasks: [task(network, service, n, false)] })));
const stopped = await series((_, n) => onBoth(() => ({ removedIds: [`task${n}`] })));
if (backends() !== services * REPLICAS) fail(`the kernel holds ${backends()} backends`);
const start = performance.now();
await kernel.repair();
const auditMs = Math.round(performance.now() - start);
await timed([], true);
life.abort();
console.log(JSON.stringify({ services, changes, loadMs, auditMs, assigned, enters, leaves, stopped }));
