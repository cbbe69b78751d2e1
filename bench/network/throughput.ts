// TCP throughput across an overlay: stock Swarm's and ours, taking turns in one lab. It needs root and iperf3.
// Usage: npm run build && npx tsx bench/network/throughput.ts [ROUNDS] [SECONDS]
import { Networks, vipsOf } from '../../test/lab/network/support.js';
import { Lab } from '../../test/lab/support/lab.js';
import { IDLE, shell } from '../../test/lab/support/services.js';
import { formCluster } from '../../test/support/daemon.js';
import { eventually } from '../../test/support/wait.js';

const [rounds = 7, seconds = 2] = process.argv.slice(2).map(Number);
const PORT = 5201;

/** The hosts' iperf3 runs in the network namespace of the one task on each. */
async function endOn(host, network: string) {
  const id = await eventually(async () => (await host.containers())[0]);
  const [{ NetworkSettings }] = JSON.parse(await host.docker('inspect', id));
  const iperf = ['nsenter', `--net=${NetworkSettings.SandboxKey}`, 'iperf3'];
  return { address: NetworkSettings.Networks[network].IPAddress, iperf: (...args) => host.exec(...iperf, ...args) };
}

async function gigabits(iperf, address: string, time = seconds): Promise<number> {
  const { end } = JSON.parse(
    await iperf('--json', '--client', address, '--time', `${time}`, '--connect-timeout', '2000'),
  );
  return end.sum_received.bits_per_second / 1e9;
}

const median = (values: number[]): number => Number(values.toSorted((a, b) => a - b)[values.length >> 1]?.toFixed(2));

const lab = await Lab.up(5);
try {
  const [s1, s2, o1, o2, outside] = lab.hosts;
  const net = await Networks.on([o1, o2, s1, s2]);
  await s1.docker('swarm', 'init', '--advertise-addr', s1.ip);
  await s2.docker('swarm', 'join', '--token', await s1.docker('swarm', 'join-token', '-q', 'worker'), `${s1.ip}:2377`);
  await s1.docker('network', 'create', '--driver', 'overlay', 'bench');
  const options = '--detach --no-resolve-image --mode global --endpoint-mode dnsrr --network bench';
  await s1.docker('service', 'create', ...options.split(' '), net.image, 'sh', '-c', IDLE);

  await formCluster([o1.swarmd, o2.swarmd], 1);
  const network = await net.network('bench');
  const common = { networks: [network], container: shell() };
  const server = await net.service('server', { ...common, on: o2, ports: [[PORT, PORT]] });
  await Promise.all([net.running(server), net.running(await net.service('client', { ...common, on: o1 }))]);

  const [stockClient, stockServer, client, ours] = await Promise.all(
    [s1, s2, o1, o2].map((host) => endOn(host, 'bench')),
  );
  for (const { iperf } of [stockServer, ours]) await iperf('--server', '--daemon');
  const paths = {
    stock: [stockClient.iperf, stockServer.address],
    starling: [client.iperf, ours.address],
    virtualIp: [client.iperf, vipsOf(server, network)[0]],
    mesh: [(...args) => outside.exec('iperf3', ...args), o1.ip],
  };
  const figures = Object.fromEntries(Object.keys(paths).map((name) => [name, [] as number[]]));
  for (const [iperf, address] of Object.values(paths)) await eventually(() => gigabits(iperf, address, 1));
  for (let round = 0; round < rounds; round++) {
    const order = round % 2 ? Object.entries(paths).reverse() : Object.entries(paths);
    for (const [name, [iperf, address]] of order) figures[name].push(await eventually(() => gigabits(iperf, address)));
  }
  const gbitPerSecond = Object.fromEntries(Object.entries(figures).map(([name, values]) => [name, median(values)]));
  const ratio = median(figures.starling.map((value, round) => value / figures.stock[round]));
  console.log(JSON.stringify({ rounds, seconds, gbitPerSecond, starlingOverStock: ratio }));
} finally {
  await lab.down();
}
