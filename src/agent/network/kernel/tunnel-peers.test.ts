import { expect, test } from 'vitest';
import { choosePeers } from './tunnel-peers.js';

const NOW = 100_000;
const at = (key, handshakeAt, host = '192.0.2.2') => ({ key, handshakeAt, endpoint: `${host}:4789` });

test.each([
  ['a new key gets the traffic at once', [at('old', 50_000)], ['new', 'old (idle)']],
  ['it loses it if the peer has not taken it up', [at('old', 50_000), at('new', 0)], ['new (idle)', 'old']],
  ['or has gone back', [at('old', 99_000), at('new', 60_000)], ['new (idle)', 'old']],
  ['the old key is kept while the peer may go back', [at('old', 50_000), at('new', 95_000)], ['new', 'old (idle)']],
  ['and no longer', [at('old', 50_000), at('new', 80_000)], ['new']],
  ["another host's key is no spare", [at('old', 99_000, '192.0.2.3'), at('new', 0)], ['new']],
])('%s', (_, known, wanted) => {
  const peers = choosePeers([{ key: 'new', address: '192.0.2.2' }], known, 4789, NOW);
  expect(peers.map(({ key, idle }) => (idle ? `${key} (idle)` : key))).toEqual(wanted);
});
