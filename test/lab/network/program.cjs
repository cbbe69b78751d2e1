// The server that tasks run in the network tests, and the client that asks it. It needs only Node.
const dgram = require('node:dgram');
const dns = require('node:dns').promises;
const { once } = require('node:events');
const http = require('node:http');
const net = require('node:net');
const os = require('node:os');
const { createInterface } = require('node:readline');
const { setTimeout: sleep } = require('node:timers/promises');

const who = (client) => ({
  task: process.env.TASK,
  client: client.replace('::ffff:', ''),
  version: process.env.VERSION,
});

/** HTTP on 80, an echo of lines on 81, UDP on 7. After SIGTERM it ends once its connections have. */
function serve() {
  const web = http.createServer((request, response) => response.end(JSON.stringify(who(request.socket.remoteAddress))));
  const echo = net.createServer((socket) => socket.on('error', () => {}).pipe(socket));
  const udp = dgram.createSocket(process.env.UDP ?? 'udp4').on('message', (message, { address, port }) => {
    udp.send(JSON.stringify(who(address)).padEnd(message.length), port, address);
  });
  web.listen(80);
  echo.listen(81);
  udp.bind(7);
  process.on('SIGTERM', () => [web, echo, udp].map((server) => server.close()));
}

function get(host, port = 80, options = {}) {
  return new Promise((resolve, reject) => {
    const request = http.get({ host, port, agent: false, timeout: 3000, ...options }, async (response) => {
      resolve(require('node:stream/consumers').json(response));
    });
    request.on('error', reject).on('timeout', () => request.destroy(new Error('timed out')));
  });
}

/** A first datagram may be spent on finding the path's MTU, so it is sent until it is answered. */
async function exchange(socket, size = 1) {
  const timer = setInterval(() => socket.send(Buffer.alloc(size), () => {}), 100);
  socket.send(Buffer.alloc(size), () => {});
  const reply = await Promise.race([new Promise((resolve) => socket.once('message', resolve)), sleep(5000)]);
  clearInterval(timer);
  if (!reply) throw new Error('timed out');
  return { ...JSON.parse(reply), size: reply.length };
}

async function udpSocket(host, port, from) {
  const socket = dgram.createSocket(net.isIPv6(host) ? 'udp6' : 'udp4').on('error', () => {});
  if (from) socket.bind(0, from);
  await new Promise((resolve) => socket.connect(port, host, resolve));
  return socket;
}

async function overTcp(query) {
  const socket = net.connect(53, '127.0.0.11');
  const bytes = Buffer.from(query, 'hex');
  socket.write(Buffer.concat([Buffer.of(0, bytes.length), bytes]));
  return (await once(socket, 'data'))[0].subarray(2).toString('hex');
}

const commands = {
  get,
  overTcp,
  udp: async (host, port, size, from) => exchange(await udpSocket(host, port, from), size),
  resolve: async (name, type = 'A') => (await new dns.Resolver({ timeout: 3000, tries: 1 }).resolve(name, type)).sort(),
  reverse: (address) => dns.reverse(address),
  interfaces: () => os.networkInterfaces(),

  /** The tasks that answer, over many connections. */
  async tasks(host, port = 80, count = 40) {
    const seen = new Set();
    for (let i = 0; i < count; i++) seen.add((await get(host, port)).task);
    return [...seen].sort();
  },

  /** Sends a text back and forth on one connection until its input ends, and tells the longest wait. */
  async chatter(host, port, text, copies) {
    let running = true;
    process.stdin.on('end', () => (running = false)).resume();
    const socket = net.connect(port, host);
    const chunks = socket[Symbol.asyncIterator]();
    const result = { rounds: 0, longestMs: 0 };
    while (running) {
      const began = Date.now();
      socket.write(text.repeat(copies));
      for (let left = text.length * copies; left > 0; ) left -= (await chunks.next()).value.length;
      if (result.rounds++ === 0) console.log('"begun"');
      else result.longestMs = Math.max(result.longestMs, Date.now() - began);
      await sleep(20);
    }
    return result;
  },

  /** Holds a port on the host, as a program of its own, until its input ends. */
  async occupy(port, host) {
    await once(http.createServer((_, response) => response.end('{"task":"the host"}')).listen(port, host), 'listening');
    console.log('"begun"');
    await once(process.stdin.resume(), 'end');
  },

  /** One client port, through several hosts at once. */
  async samePort(hosts, port, localPort) {
    const sockets = [];
    for (const host of hosts) {
      sockets.push(net.connect({ host, port, localPort }));
      await once(sockets.at(-1), 'connect');
    }
    return Promise.all(sockets.map(async (socket, i) => socket.write(`${i}`) && `${(await once(socket, 'data'))[0]}`));
  },

  /** Sends requests until its input ends, and then tells how they went. */
  async steady(hosts, port) {
    let running = true;
    process.stdin.on('end', () => (running = false)).resume();
    const result = { answered: 0, failures: [], versions: {} };
    const ask = async (host) => {
      while (running) {
        await get(host, port, { timeout: 20_000 }).then(
          ({ version }) => (result.versions[version] = ++result.answered),
          ({ message }) => result.failures.push(`${host}: ${message}`),
        );
        if (result.answered === 1) console.log('"begun"');
        await sleep(15);
      }
    };
    await Promise.all(hosts.map(ask));
    return result;
  },

  /** Keeps one TCP connection and one UDP flow, and tries either for each line of input. */
  async hold(host, tcpPort, udpPort) {
    const socket = net.connect(tcpPort, host);
    await once(socket, 'connect');
    const flow = await udpSocket(host, udpPort);
    console.log('"begun"');
    for await (const line of createInterface(process.stdin)) {
      if (line === 'close') socket.end();
      const echo = async () => socket.write(line) && `${(await once(socket, 'data'))[0]}`;
      const answer = line === 'close' ? sleep(0, 'closed') : line === 'udp' ? exchange(flow) : echo();
      console.log(JSON.stringify(await answer.catch(({ message }) => ({ error: message }))));
    }
    return 'done';
  },
};

async function ask(calls) {
  const run = async ([name, ...args]) => commands[name](...args);
  const results = [];
  for (const call of calls) results.push(await run(call).catch((error) => ({ error: error.code ?? error.message })));
  console.log(JSON.stringify(results));
  process.exit();
}

if (process.argv[2] === 'serve') serve();
else ask(JSON.parse(process.argv[2]));
