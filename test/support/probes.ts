// Hosts that probe each other through memory, in rounds that the caller gives.
import { Prober, ROUND_MS } from '../../src/agent/network/probes/prober.js';
import { Responder } from '../../src/agent/network/probes/responder.js';
import { seededRandom } from './runtime.js';

export const KEYS = [1, 2, 3].map((n) => Buffer.alloc(32, n));

/** Every host has every other as a peer. One that is `cut` neither sends nor receives. */
export function probingHosts(ids) {
  const net = { now: 0, datagrams: 0, bytes: 0, hosts: new Map() };
  const random = seededRandom(1);
  const carry = (from, to, bytes, receive) => {
    net.datagrams++;
    net.bytes += bytes.length;
    if (!from.cut && !to.cut) receive(bytes);
  };
  for (const id of ids) {
    const host = { id, cut: false, answers: true, keys: KEYS, hostStatus: {}, pids: {}, alive: new Set() };
    host.responder = new Responder({ monotonic: () => net.now, isAlive: (pid) => host.alive.has(pid) });
    host.brief = (hostStatus = host.hostStatus) => {
      host.hostStatus = hostStatus;
      const keys = host.keys.map((key) => key.toString('base64'));
      host.responder.attend({ nodeId: id, keys, pids: host.pids, hostStatus });
    };
    host.prober = new Prober({
      nodeId: id,
      run: `run-${id}`.padEnd(25, '0'),
      random,
      keys: () => host.keys,
      mustAnswer: () => host.leaderless === true,
      changed() {},
      send(to, probe) {
        const peer = net.hosts.get(to);
        const reply = (answer) =>
          carry(peer, host, answer, (bytes) => {
            host.lastAnswer = bytes;
            host.prober.receive(bytes);
          });
        carry(host, peer, probe, (bytes) => peer.answers && peer.responder.receive(bytes, reply));
        return true;
      },
    });
    host.prober.setPeers(new Set(ids.filter((other) => other !== id)));
    host.brief();
    net.hosts.set(id, host);
  }
  net.rounds = (count) => {
    for (let i = 0; i < count; i++) {
      net.now += ROUND_MS;
      const running = [...net.hosts.values()].filter(({ stopped }) => !stopped);
      // Doubts are passed on only after the round, as if each hop took all of it.
      for (const host of running) host.prober.probe();
      for (const host of running) host.brief({ ...host.hostStatus, doubted: host.prober.doubted() });
    }
  };
  return net;
}
