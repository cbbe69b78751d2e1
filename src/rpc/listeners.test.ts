// The real TLS listener and client, with real certificates.
import { once } from 'node:events';
import { connect as connectTcp, createServer } from 'node:net';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { certifier } from '../../test/support/certifier.js';
import { recordingLogger } from '../../test/support/runtime.js';
import { eventually } from '../../test/support/wait.js';
import { bind } from '../api/calls.js';
import { Code, notFound } from '../api/errors.js';
import {
  ControlDefinition,
  DispatcherDefinition,
  LogBrokerDefinition,
  NodeCADefinition,
  Task,
} from '../api/swarmkit.js';
import { splitHostPort } from '../model/address.js';
import { systemRuntime } from '../runtime/runtime.js';
import { dial } from './connection.js';
import { decoding } from './decoding.js';
import { forwardingMetadata } from './forwarding.js';
import { patchGrpc } from './grpc-patch.js';
import { Guard } from './guard.js';
import { listenRemote } from './listeners.js';
import { handlerTable, methodsOf } from './local.js';
import { PeerConnection } from './trunk/peer-connection.js';

const runtime = systemRuntime(recordingLogger());
const certify = certifier(runtime);
const removed = new Set();
const connections = [];
const seen = { produced: 0, uploads: [] };
let listener;
/** Of the event loop, while a test counts them. */
let turn = 0;
let guard;

function connect(options, open = dial) {
  connections.push(open(listener.address, options));
  return connections.at(-1);
}

const describeCaller = ({ identity, forwardedBy }) => `${identity?.nodeId} via ${forwardedBy}`;

beforeAll(async () => {
  patchGrpc();
  const { invoke } = handlerTable([
    bind(NodeCADefinition, {
      issueNodeCertificate: async (_, { caller }) => ({ nodeId: describeCaller(caller), nodeMembership: 0 }),
    }),
    bind(ControlDefinition, {
      listTasks: async () => ({
        tasks: Array.from({ length: 4500 }, (_, i) => Task.create({ id: `${i}`.padStart(200, '0') })),
      }),
    }),
    bind(DispatcherDefinition, {
      async *assignments() {
        yield { appliesTo: `${turn}`, resultsIn: '', type: 0, changes: [] };
      },
      async *tasks({ sessionId }) {
        for (let i = 0; sessionId === 'endless' || i < 3; i++) {
          seen.produced++;
          yield { tasks: [Task.create({ id: 'x'.repeat(100_000) })] };
        }
        throw notFound(`${'é'.repeat(50_000)}`);
      },
    }),
    bind(LogBrokerDefinition, {
      async publishLogs(messages) {
        try {
          for await (const { subscriptionId } of messages) seen.uploads.push(subscriptionId);
        } catch {
          seen.uploads.push('cancelled');
        }
        return {};
      },
    }),
  ]);
  guard = new Guard(
    { clusterId: 'ours', isRemoved: (id) => removed.has(id), isDemoted: () => false },
    decoding(runtime.clock, invoke),
  );
  listener = await listenRemote('127.0.0.1:0', 'ours', {
    log: runtime.log,
    tls: certify('m', 'swarm-manager'),
    invoke: guard.invoke,
  });
});
afterAll(async () => {
  for (const connection of connections) connection.close();
  await listener.close();
});

const [[, ISSUE]] = methodsOf(NodeCADefinition);
const REQUEST = { role: 0, csr: Buffer.alloc(0), token: '', availability: 0 };
const whoAmI = async (connection, metadata = {}) => (await connection.call(ISSUE, REQUEST, { metadata })).nodeId;

// Only a manager gets a trunk. Any other caller that asks for one is served over gRPC.
describe.each([
  ['gRPC', dial, 'swarm-worker'],
  ['a trunk', (address, options) => new PeerConnection(address, options), 'swarm-manager'],
])('over %s, the listener', (_, dialer, role) => {
  const open = (options) => connect(options, dialer);
  beforeEach(() => {
    removed.clear();
    Object.assign(seen, { produced: 0, uploads: [] });
  });

  it('lets a manager, and no one else, speak for another caller', async () => {
    const [manager, worker] = [open(certify('m2', 'swarm-manager')), open(certify('w', 'swarm-worker'))];
    const other = forwardingMetadata({
      identity: { nodeId: 'x', role: 'swarm-manager', clusterId: 'ours' },
      address: '192.0.2.1:1',
    });
    expect(await whoAmI(manager, other)).toBe('x via m2');
    expect(await whoAmI(manager, forwardingMetadata({ address: '192.0.2.1:1' }))).toBe('undefined via m2');
    expect(await whoAmI(worker)).toBe('w via undefined');
    await expect(whoAmI(worker, other)).rejects.toThrow('only a manager may speak');
  });

  it("takes another CA's certificate for a stranger's, and bounds what strangers send", async () => {
    const foreigner = open({ ...certifier(runtime)('f', 'swarm-manager'), ca: certify('m', 'swarm-manager').ca });
    await expect(foreigner.client(ControlDefinition).listTasks({})).rejects.toThrow('not issued by its CA');
    const large = { ...REQUEST, csr: Buffer.alloc(70_000) };
    await expect(foreigner.call(ISSUE, large, {})).rejects.toMatchObject({ code: Code.ResourceExhausted });
  });

  it('refuses a request that is small in bytes and huge in objects', async () => {
    const [[, method]] = methodsOf({
      ...ControlDefinition,
      methods: { listTasks: ControlDefinition.methods.listTasks },
    });
    const emptyFilters = Buffer.alloc(1_000_000, '0a00', 'hex');
    const call = open(certify('m2', 'swarm-manager')).call({ ...method, raw: true }, emptyFilters, {});
    await expect(call).rejects.toThrow('more than 400000 fields');
  });

  it('uses the newest certificate for each new call', async () => {
    let tls = certify('before', role);
    const connection = open({ latest: () => tls });
    expect(await whoAmI(connection)).toBe('before via undefined');
    tls = certify('after', role);
    expect(await whoAmI(connection)).toBe('after via undefined');
  });

  it('sends a long listing whole and in order', async () => {
    const { tasks } = await open(certify('m2', 'swarm-manager')).client(ControlDefinition).listTasks({});
    expect(tasks.map(({ id }) => Number(id))).toEqual([...Array(4500).keys()]);
  });

  it("delivers a stream's messages before its error, however long that is", async () => {
    let received = 0;
    const reading = (async () => {
      for await (const _ of open(certify('w', role)).client(DispatcherDefinition).tasks({ sessionId: '' })) received++;
    })();
    await expect(reading).rejects.toMatchObject({ code: Code.NotFound });
    expect(received).toBe(3);
  });

  it('holds back a stream that is not read, and ends it when its node is removed', async () => {
    const connection = open(certify('doomed', role));
    const stream = connection.client(DispatcherDefinition).tasks({ sessionId: 'endless' })[Symbol.asyncIterator]();
    await stream.next();
    for (let i = 0; i < 50; i++) await whoAmI(connection);
    expect(seen.produced).toBeLessThan(200);
    removed.add('doomed');
    guard.review();
    const reading = (async () => {
      while (!(await stream.next()).done);
    })();
    await expect(reading).rejects.toThrow('node doomed was removed');
    await expect(whoAmI(connection)).rejects.toMatchObject({ code: Code.PermissionDenied });
  });

  it('tells an upload that failed from one that finished', async () => {
    const broker = open(certify('w', role)).client(LogBrokerDefinition);
    async function* upload(subscriptionId, fail) {
      yield { subscriptionId, messages: [], close: false };
      await eventually(() => seen.uploads.includes(subscriptionId));
      if (fail) throw new Error('broken');
    }
    await broker.publishLogs(upload('good', false));
    await expect(broker.publishLogs(upload('bad', true))).rejects.toMatchObject({ code: Code.Canceled });
    await eventually(() => seen.uploads.length === 3, 10_000);
    expect(seen.uploads).toEqual(['good', 'bad', 'cancelled']);
  });
});

describe('a crowd', () => {
  it('opens its streams a few in each turn of the event loop, and all are served', async () => {
    const connection = connect(certify('w', 'swarm-worker'));
    await whoAmI(connection);
    let counter = setImmediate(function count() {
      turn++;
      counter = setImmediate(count);
    });
    const turnOfOpening = async () => {
      for await (const { appliesTo } of connection.client(DispatcherDefinition).assignments({ sessionId: '' }))
        return Number(appliesTo);
    };
    const turns = await Promise.all(Array.from({ length: 200 }, turnOfOpening)).finally(() => clearImmediate(counter));
    expect(turns.every((each) => each > 0)).toBe(true);
    expect(Math.max(...turns.map((one) => turns.filter((other) => other === one).length))).toBeLessThanOrEqual(16);
  });

  it('loses no call when its handshakes end together, so that its connections wait to be served', async () => {
    const names = Array.from({ length: 12 }, (_, i) => `w${i}`);
    const held = [];
    // Passes on each client's greeting, and the ends of all the handshakes at once.
    const relay = createServer((client) => {
      const server = connectTcp(splitHostPort(listener.address));
      for (const socket of [client, server]) socket.on('error', () => {});
      server.pipe(client);
      client.once('data', (greeting) => {
        server.write(greeting);
        client.once('data', (ending) => {
          client.pause().unshift(ending);
          if (held.push([client, server]) === names.length) for (const [from, to] of held) from.pipe(to);
        });
      });
    });
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    const callers = names.map((name) => dial(`127.0.0.1:${relay.address().port}`, certify(name, 'swarm-worker')));
    connections.push(...callers, relay);
    const answers = await Promise.all(callers.map((caller) => whoAmI(caller)));
    expect(answers).toEqual(names.map((name) => `${name} via undefined`));
  });
});
