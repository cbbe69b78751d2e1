import { isIP } from 'node:net';
import { decode, encode } from 'dns-packet';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { answer, Rcode, readQuery, reply } from './answers.js';
import { parseResolvConf } from './resolv-conf.js';
import { Zone } from './zone.js';

const RUNS = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 300) };

test("no query of a container breaks the name server, and a reply has the query's ID and fits", () => {
  const zone = new Zone('front');
  zone.set('web', { names: ['web'], addresses: ['10.0.1.2', 'fd00::2'], reverse: 'web' });
  const label = fc.constantFrom('web', 'front', '2', '1', '0', '10', 'f', 'in-addr', 'ip6', 'arpa', '__proto__');
  const name = fc.oneof(
    fc.array(label, { maxLength: 36 }).map((labels) => labels.join('.')),
    fc.constantFrom('web', '2.1.0.10.in-addr.arpa', `2.${'0.'.repeat(29)}d.f.ip6.arpa`),
  );
  const type = fc.constantFrom('A', 'AAAA', 'PTR', 'ANY', 'TXT');
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  fc.assert(
    fc.property(name, type, edits, fc.uint8Array(), (name, type, edits, tail) => {
      const bytes = Buffer.concat([encode({ type: 'query', id: 9, questions: [{ name, type }] }), tail]);
      for (const [at, byte] of edits) bytes[at % bytes.length] = byte;
      const query = readQuery(bytes, false);
      if (!query) return;
      const said = answer(query, [zone]) ?? reply(query, Rcode.Refused);
      expect(decode(said)).toMatchObject({ type: 'response', id: bytes.readUInt16BE() });
      expect(said.length).toBeLessThanOrEqual(512);
    }),
    RUNS,
  );
});

test('only addresses pass for the servers of any resolv.conf', () => {
  const word = fc.oneof(fc.string(), fc.constantFrom('nameserver ', '192.0.2.1', '::1', 'search ', '\n', '#'));
  fc.assert(
    fc.property(fc.array(word), (words) => parseResolvConf(words.join('')).servers.every((server) => isIP(server) > 0)),
    RUNS,
  );
});
