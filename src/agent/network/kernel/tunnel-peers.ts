// Which of a peer's keys gets its traffic. The leader's word on a new key may not have reached the peer itself, or the
// peer may have gone back to its old one. So the old key is kept as a spare, and the last handshake decides.
import { joinHostPort } from '../../../model/address.js';
import type { KnownPeer, Peer } from './wireguard.js';

/** Longer than a peer takes to give up a new key. */
const SETTLED_MS = 10_000;

/** `listed` is the leader's word, and `known` is what the device has. Spares come back beside the listed keys. */
export function choosePeers(listed: readonly Peer[], known: readonly KnownPeer[], port: number, now: number): Peer[] {
  const handshakes = new Map(known.map(({ key, handshakeAt }) => [key, handshakeAt]));
  const keys = new Set(listed.map(({ key }) => key));
  const spares = known.filter(({ key, handshakeAt }) => handshakeAt > 0 && !keys.has(key));
  spares.sort((a, b) => b.handshakeAt - a.handshakeAt);
  return listed.flatMap(({ key, address }): Peer[] => {
    const spare = spares.find(({ endpoint }) => endpoint === joinHostPort(address, port));
    const at = handshakes.get(key);
    const wentBack = spare !== undefined && at !== undefined && spare.handshakeAt > at;
    if (!spare || (at && !wentBack && now - at > SETTLED_MS)) return [{ key, address }];
    return [
      { key, address, idle: wentBack },
      { key: spare.key, address, idle: !wentBack },
    ];
  });
}
