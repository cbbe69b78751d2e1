// What probes cost a host, and how soon all hosts find a dead one, when every node carries a backend of every other.
// The hosts are the product's probers and responders in one process, so the kernel's share is not in the CPU time.
import { ROUND_MS } from '../../src/agent/network/probes/prober.js';
import { probingHosts } from '../../test/support/probes.js';

const MEASURED_ROUNDS = 2;

console.log('| Nodes | Datagrams a second | kB a second | CPU | Half have found a dead host | All have |');
console.log('|---|---|---|---|---|---|');
for (const count of [3, 30, 100, 1000]) {
  const ids = Array.from({ length: count }, (_, i) => `${i}`.padStart(25, '0'));
  const net = probingHosts(ids);
  // A peer is judged only once it has answered. This spares the rounds in which all of them would.
  for (const { prober } of net.hosts.values())
    for (const id of ids) Object.assign(prober.peer(id) ?? {}, { hostStatus: {} });
  net.rounds(1);
  [net.datagrams, net.bytes] = [0, 0];
  const before = process.cpuUsage();
  net.rounds(MEASURED_ROUNDS);
  const { user, system } = process.cpuUsage(before);
  const perHostSecond = (total: number): number => total / count / ((MEASURED_ROUNDS * ROUND_MS) / 1000);
  const cost = [
    perHostSecond(net.datagrams).toFixed(0),
    perHostSecond(net.bytes / 1000).toFixed(1),
    `${perHostSecond((user + system) / 10_000).toFixed(2)}%`,
  ];
  const [dead, ...others] = net.hosts.values();
  dead.cut = true;
  const found: number[] = [];
  while (found.at(-1) !== others.length) {
    net.rounds(1);
    found.push(others.filter(({ prober }) => prober.peer(dead.id).silent).length);
  }
  const rounds = [found.findIndex((each) => 2 * each >= others.length) + 1, found.length];
  console.log(`| ${[count, ...cost, ...rounds.map((each) => `${(each * ROUND_MS) / 1000} s`)].join(' | ')} |`);
}
