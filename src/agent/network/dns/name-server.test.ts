import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { decode, encode } from 'dns-packet';
import { expect, onTestFinished, test } from 'vitest';
import { framed, onMessages } from './forwarding.js';
import { NameServer } from './name-server.js';

/** Each asker is a loopback address. */
const [BOTH, INTERNAL, OWN_SERVERS, STRANGER, SHOP] = [1, 2, 3, 4, 5].map((n) => `127.0.0.${n}`);
const many = Array.from({ length: 100 }, (_, i) => [
  `m${i}`,
  { names: ['tasks.many'], addresses: [`10.0.1.${100 + i}`] },
]);

async function bound(address = '127.0.0.1') {
  const socket = createSocket('udp4');
  await once(socket.bind(0, address), 'listening');
  return socket;
}

async function serving() {
  const [udp, tcp, upstream, dead] = [await bound(), createServer(), await bound(), await bound()];
  await once(tcp.listen(0, '127.0.0.1'), 'listening');
  const servers = [dead, upstream].map((socket) => ({ host: '127.0.0.1', port: socket.address().port }));
  dead.close();
  upstream.on('message', (bytes, { port }) => {
    const query = decode(bytes);
    const answers = [{ type: 'A', name: query.questions[0].name, data: '203.0.113.9' }];
    upstream.send(encode({ ...query, type: 'response', answers }), port, '127.0.0.1');
  });
  const server = new NameServer({ open: async () => ({ udp, tcp }), upstream: async () => servers });
  const asker = (address, zones, others) => ({ sandbox: address, sources: [`front/${address}`], zones, others });
  const fixed = { zoneIds: ['front', 'back'], places: [{ id: 'front', identity: '1', container: false }] };
  const web = (addresses) => ['web', { names: ['Web', 'www.example.test'], addresses, reverse: 'web' }];
  await server.follow({
    ...fixed,
    zones: [
      {
        id: 'front',
        name: 'front',
        records: [web(['10.0.1.2', 'fd00::2']), ['none', { names: ['tasks.idle'], addresses: [] }], ...many],
      },
      { id: 'back', name: 'back', records: [web(['10.0.2.2']), ['db', { names: ['db'], addresses: ['10.0.2.3'] }]] },
    ],
    askers: [
      asker(BOTH, ['front', 'back'], 'host'),
      { ...asker(SHOP, ['front', 'back'], 'host'), stack: 'shop' },
      asker(INTERNAL, ['front'], 'none'),
      asker(OWN_SERVERS, ['front'], 'refuse'),
    ],
  });
  onTestFinished(async () => {
    upstream.close();
    await server.follow({ zones: [], zoneIds: [], places: [] });
  });

  async function send(from, ...datagrams) {
    const socket = await bound(from);
    for (const bytes of datagrams) socket.send(bytes, udp.address().port, '127.0.0.1');
    const [reply] = await once(socket, 'message');
    socket.close();
    return decode(reply);
  }

  async function ask(from, name, type = 'A') {
    const { rcode, answers } = await send(from, query(name, type));
    return rcode === 'NOERROR' ? answers.map(({ data }) => data) : rcode;
  }
  return { send, ask, tcp, change: (zones) => server.follow({ ...fixed, zones }) };
}

const query = (name, type = 'A', rest = {}) => encode({ type: 'query', id: 9, questions: [{ name, type }], ...rest });

test.each([
  [BOTH, 'wEB', 'A', ['10.0.1.2']],
  [BOTH, 'web', 'AAAA', ['fd00::2']],
  [BOTH, 'web.BACK', 'A', ['10.0.2.2']],
  [BOTH, 'db.starling.internal', 'A', ['10.0.2.3']],
  [BOTH, 'db', 'AAAA', []],
  [BOTH, '2.2.0.10.in-addr.arpa', 'PTR', ['web.back']],
  [BOTH, `2.${'0.'.repeat(29)}d.f.ip6.arpa`, 'PTR', ['web.front']],
  [BOTH, 'tasks.idle', 'A', 'NXDOMAIN'],
  [BOTH, 'nothing.starling.internal', 'A', 'NXDOMAIN'],
  [BOTH, 'example.test', 'A', ['203.0.113.9']],
  [BOTH, 'www.example.test', 'A', ['10.0.1.2']],
  [INTERNAL, 'db', 'A', 'NXDOMAIN'],
  [INTERNAL, '2.2.0.10.in-addr.arpa', 'PTR', 'NXDOMAIN'],
  [INTERNAL, 'example.test', 'A', 'NXDOMAIN'],
  [OWN_SERVERS, 'example.test', 'A', 'REFUSED'],
  [STRANGER, 'web', 'A', 'REFUSED'],
])('%s asks for %s %s', async (from, name, type, expected) => {
  expect(await (await serving()).ask(from, name, type)).toEqual(expected);
});

test('a long answer is cut to what the asker takes, and is whole over TCP', async () => {
  const { send, tcp } = await serving();
  const plain = await send(BOTH, query('tasks.many'));
  expect([plain.flag_tc, plain.answers.length]).toEqual([true, 30]);
  const roomy = await send(
    BOTH,
    query('tasks.many', 'A', { additionals: [{ type: 'OPT', name: '.', udpPayloadSize: 4096 }] }),
  );
  expect([roomy.flag_tc, roomy.answers.length]).toEqual([false, 100]);
  const socket = connect(tcp.address().port, '127.0.0.1');
  const replies = [];
  onMessages(socket, (bytes) => replies.push(decode(bytes).answers.length));
  await once(socket.end(Buffer.concat([framed(query('tasks.many')), framed(query('db'))])), 'close');
  expect(replies).toEqual([100, 1]);
});

test('malformed datagrams get no reply and do no harm, and a removed name is gone', async () => {
  const { send, ask, change } = await serving();
  const whole = query('db');
  const pieces = Array.from(whole.keys(), (length) => whole.subarray(0, length));
  expect((await send(BOTH, ...pieces, Buffer.alloc(40, 0xc0), whole)).answers).toMatchObject([{ data: '10.0.2.3' }]);
  expect((await send(BOTH, encode({ type: 'query' }))).rcode).toBe('FORMERR');
  await change([{ id: 'front', name: 'front', records: [['web', null]] }]);
  expect([await ask(INTERNAL, 'web'), await ask(BOTH, 'web')]).toEqual(['NXDOMAIN', ['10.0.2.2']]);
});

test("the asker's own stack has the first claim to a name, even with no address for it", async () => {
  const { ask, change } = await serving();
  const db = (stack, ...addresses) => [stack, { names: ['pg'], addresses, stack }];
  await change([
    { id: 'front', records: [db('blog', '10.0.1.8')] },
    { id: 'back', records: [db('shop', '10.0.2.8'), db('wiki', '10.0.2.9')] },
  ]);
  expect([await ask(SHOP, 'pg'), await ask(BOTH, 'pg')]).toEqual([['10.0.2.8'], ['10.0.1.8']]);
  expect([await ask(SHOP, 'pg.front'), await ask(SHOP, 'web')]).toEqual([['10.0.1.8'], ['10.0.1.2']]);
  await change([{ id: 'back', records: [db('shop')] }]);
  expect(await ask(SHOP, 'pg')).toBe('NXDOMAIN');
});
