// The leader's permits and three nodes' ends, with real TLS on loopback and the real rsync.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { run } from '../../../test/support/commands.js';
import { transferringNodes } from '../../../test/support/transfers.js';
import { eventually } from '../../../test/support/wait.js';
import { VolumePass_Kind as Kind, TransfersDefinition } from '../../api/starling.js';
import { childController } from '../../runtime/signals.js';
import { changedSince, stampsOf } from '../volumes/changed-files.js';
import { whyNoRsync } from '../volumes/rsync.js';
import { acceptor, dialDirect, secure } from './tunnel.js';

const rsync = (await whyNoRsync()) === undefined;
const life = childController();
const root = mkdtempSync(join(tmpdir(), 'transfers-'));
const group = await transferringNodes(3, life.signal);
const { nodes, transfer, copy } = group;

afterAll(() => {
  life.abort();
  rmSync(root, { recursive: true });
});

describe.each([
  ['directly', '127.0.0.1', 0],
  ['through the relay', '', 2],
])('%s', (_, host, expectedRelays) => {
  beforeAll(() => {
    group.address = host;
  });

  test('each direction arrives whole, and ends by itself', async () => {
    const data = randomBytes(5_000_000);
    group.relays = 0;
    const answer = await transfer({
      send: async ({ stream }) => String(await buffer(stream.end(data))),
      async receive({ stream, subject }) {
        const chunks = stream.iterator({ destroyOnReturn: false });
        stream.end(`${subject} ${(await buffer(chunks)).equals(data)}`);
      },
    });
    expect([answer, group.relays]).toEqual(['x true', expectedRelays]);
  });

  test('a receiver that does not read holds the sender back, and revoking the permit ends both', async () => {
    const [stop, ended] = [childController(), []];
    let [written, quiet] = [0, 0];
    const hold = ({ signal }) => new Promise(() => signal.addEventListener('abort', () => ended.push(true)));
    const send = (end) => {
      const more = (error) => {
        [written, quiet] = [written + 65_536, 0];
        if (!error && written < 200e6) end.stream.write(Buffer.alloc(65_536), more);
      };
      more();
      return hold(end);
    };
    const result = transfer({ send, receive: hold }, stop.signal);
    await eventually(() => written > 0 && ++quiet > 3);
    expect(written).toBeLessThan(50e6);
    stop.abort(new Error('called off'));
    await expect(result).rejects.toThrow('called off');
    await eventually(() => ended.length === 2);
  });

  describe.skipIf(!rsync)('rsync', () => {
    const folders = () => ['from', 'to', 'outside'].map((name) => mkdtempSync(join(root, name)));
    const describeAll = (folder) =>
      run([
        'sh',
        '-c',
        `cd ${folder}; find . ! -type d -printf '%p %y %U:%G %m %n %s %T@ %l\\n' | sort; cat a b; du -k sparse`,
      ]);

    test('attributes survive, and a comparison finds and mends what sizes and times hide', async () => {
      const [from, to] = folders();
      const sh = (text) => run(['sh', '-ec', `cd ${from}; ${text}`]);
      await sh(
        'echo one >a; ln a b; chown 12:34 a; chmod 4751 a; truncate -s 50M sparse; ln -s /etc/hosts link; mkfifo fifo; touch gone',
      );
      await copy(from, to, Kind.LIVE);
      expect(await describeAll(to)).toBe(await describeAll(from));
      await sh('rm gone b; echo two >b; touch -r a b');
      await copy(from, to, Kind.FINAL);
      expect(await copy(from, to, Kind.VERIFY)).not.toBe('0');
      await copy(from, to, Kind.VERIFY);
      expect(await copy(from, to, Kind.VERIFY)).toBe('0');
      expect(await describeAll(to)).toBe(await describeAll(from));
    });

    test('a comparison of only the changed files misses nothing that sizes and times hide', async ({ skip }) => {
      const [from, to] = folders();
      const sh = (text) => run(['sh', '-ec', `cd ${from}; ${text}; find . -exec touch -d 2001-01-01 {} +`]);
      const odd = `"$(printf '#-\\n\\377')"`;
      await sh(`mkdir x y; echo 1 >x/f; echo 2 >y/f; echo 3 >${odd}; echo 4 >same; cp -a . ${to}; echo 5 >same`);
      const stamps = await stampsOf(from, life.signal, Date.now() + 10_000);
      if (!stamps) skip('the change times of this file system are not trusted');
      await copy(from, to, Kind.LIVE);
      const none = await changedSince(from, stamps, life.signal);
      expect([String(none), await copy(from, to, Kind.VERIFY, none)]).toEqual(['', '0']);

      await run(['sh', '-ec', `cd ${from}; mv x z; mv y x; mv z y; echo 6 >${odd}; touch -r same ${odd}`]);
      await copy(from, to, Kind.FINAL);
      const changed = await changedSince(from, stamps, life.signal);
      expect(changed.toString('latin1').split('\0').sort()).toEqual(['', './#-\n\xff', './x/f', './y/f']);
      expect(await copy(from, to, Kind.VERIFY, changed)).not.toBe('0');
      await run(['diff', '-r', from, to]);
      expect(await stampsOf(from, life.signal, 0)).toHaveLength(0);
    });

    test('a hard link in the old copy spoils no unchanged file', async () => {
      const [from, to] = folders();
      const sh = (text) => run(['sh', '-ec', `cd ${from}; to=${to}; ${text}`]);
      await sh('echo 1 >a; echo 22 >b; echo 333 >$to/a; ln $to/a $to/b');
      const stamps = await stampsOf(from, life.signal, Date.now() + 10_000);
      await copy(from, to, Kind.LIVE);
      await copy(from, to, Kind.FINAL);
      let differences = await copy(from, to, Kind.VERIFY, stamps && (await changedSince(from, stamps, life.signal)));
      while (differences !== '0') differences = await copy(from, to, Kind.VERIFY);
      expect(await sh('diff -r . $to || :')).toBe('');
    });

    test('a link in the old copy leads no write out of the folder', async () => {
      const [from, to, outside] = folders();
      symlinkSync(outside, join(to, 'folder'));
      mkdirSync(join(from, 'folder'));
      writeFileSync(join(from, 'folder/file'), 'text');
      await copy(from, to, Kind.FINAL);
      expect([readdirSync(outside), readFileSync(join(to, 'folder/file'), 'utf8')]).toEqual([[], 'text']);
    });

    test('a full disk ends each pass, and is named', async ({ skip, onTestFinished }) => {
      const [from, to] = folders();
      await run(['mount', '-t', 'tmpfs', '-o', 'size=1m', 'tmpfs', to]).catch(() => skip('it cannot mount'));
      onTestFinished(() => run(['umount', '--lazy', to]));
      writeFileSync(join(from, 'file'), randomBytes(20e6));
      for (const kind of [Kind.LIVE, Kind.FINAL, Kind.VERIFY]) {
        await expect(copy(from, to, kind)).rejects.toThrow('its disk is full');
      }
    });

    test('a receiver that cannot write fails the transfer', async () => {
      await expect(copy(folders()[0], join(root, 'missing'), Kind.FINAL)).rejects.toThrow(/chroot failed|No such file/);
    });
  });
});

test('a receiver lets in only the node and the permit that the leader named, and only once', async () => {
  const [sender, receiver, third] = nodes;
  const admitted = [];
  const accept = acceptor({ tls: receiver.tls, permitId: 'permit', peerId: sender.id }, (socket) =>
    admitted.push(socket),
  );
  const server = createServer(accept).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const attempt = (node, permitId, peerId = receiver.id) =>
    secure(dialDirect(`127.0.0.1:${server.address().port}`), { tls: node.tls, permitId, peerId }, life.signal);
  await expect(attempt(third, 'permit')).rejects.toThrow();
  await expect(attempt(sender, 'another')).rejects.toThrow();
  expect(admitted).toEqual([]);
  await attempt(sender, 'permit');
  await expect(attempt(sender, 'permit')).rejects.toThrow();
  await expect(attempt(sender, 'permit', third.id)).rejects.toThrow('not the one in the permit');
  expect(admitted).toHaveLength(1);
  server.close();
});

test('the leader takes no report on a permit from a third node', async () => {
  let refusal;
  const stranger = nodes[2].session.channel.client(TransfersDefinition);
  const send = async ({ stream }) => {
    refusal = await stranger
      .reportTransfer({ permitId: stream.alpnProtocol, state: 2, port: 0, doneBytes: 0, text: '' })
      .catch(String);
    return '';
  };
  await transfer({ send, receive: async () => {} });
  expect(refusal).toContain('no such permit');
});
