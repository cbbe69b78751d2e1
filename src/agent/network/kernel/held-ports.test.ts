import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DATA_PATH_LABELS } from '../../../model/networks.js';
import { heldPortsLabel, heldPortsOf } from '../../../model/ports.js';
import { HeldPorts, parseListeners } from './held-ports.js';

const line = (protocol, local, ...programs) =>
  `${protocol} LISTEN 0 511 ${local} *:* ${programs.map((name) => `users:(("${name}",pid=1,fd=3))`).join()}`;

test('listeners that could clash with the mesh are read from ss', () => {
  const listing = [
    line('tcp', '0.0.0.0:80', 'nginx'),
    line('tcp', '*:81', 'dockerd', 'docker-proxy'),
    line('udp', '[fe80::1]%eth0:546'),
    line('tcp', '[::ffff:127.0.0.1]:82', 'java'),
    line('udp', '127.0.0.53%lo:53', 'systemd-resolve'),
    line('tcp', '[::1]:25', 'exim'),
    line('tcp', '*:8080', 'dockerd'),
  ];
  expect(parseListeners(listing.join('\n'))).toEqual([
    { port: '80/tcp', address: '', program: 'nginx' },
    { port: '81/tcp', address: '', program: 'docker-proxy' },
    { port: '546/udp', address: 'fe80::1', program: '' },
    { port: '82/tcp', address: '127.0.0.1', program: 'java' },
  ]);
});

test('whatever a program is called, its port reaches the managers and nothing else does', () => {
  const property = fc.property(
    fc.string({ maxLength: 15 }),
    fc.oneof(fc.ipV4(), fc.ipV6(), fc.string()),
    (name, host) => {
      const held = parseListeners(line('tcp', `${host}:80`, name));
      const labels = { [DATA_PATH_LABELS.heldPorts]: heldPortsLabel(held) };
      expect(heldPortsOf({ description: { engine: { labels } } })).toEqual(held);
    },
  );
  fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 300) });
});

test('a port is spared at once when it is published, and otherwise changes hands at the second look', async () => {
  const nginx = { port: '80/tcp', address: '', program: 'nginx' };
  let listening = [nginx];
  const ports = new HeldPorts(async () => listening);
  await ports.publish(new Set(['80/tcp']));
  const counts = [ports.all.length];
  for (const present of [false, true, false, false, true, false, true, true]) {
    listening = present ? [nginx] : [];
    await ports.review();
    counts.push(ports.all.length);
  }
  expect(counts).toEqual([1, 1, 1, 1, 0, 0, 0, 0, 1]);
});
