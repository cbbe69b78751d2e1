// Runs in a task's network namespace. It asks by each path at a steady rate, and prints one line for each request.
const { Resolver } = require('node:dns').promises;
const net = require('node:net');

const { intervalMs, paths } = JSON.parse(process.argv[2]);
const TIMEOUT_MS = 2000;

function resolve(name) {
  const resolver = new Resolver({ timeout: TIMEOUT_MS, tries: 1 });
  resolver.setServers(['127.0.0.11']);
  return resolver.resolve4(name);
}

function get(host, port) {
  return new Promise((answered, failed) => {
    const socket = net.connect({ host, port, timeout: TIMEOUT_MS }, () =>
      socket.write('GET /hostname HTTP/1.0\r\n\r\n'),
    );
    let text = '';
    socket.on('data', (chunk) => (text += chunk));
    socket.on('end', () => (text.includes(' 200 ') ? answered() : failed(new Error('no answer'))));
    socket.on('timeout', () => socket.destroy(new Error(`${host} timed out`))).on('error', failed);
  });
}

/** Nothing is tried twice, and no name is cached. */
async function ask(path, { name, address, port = 80 }) {
  const result = { path, at: Date.now() };
  try {
    const addresses = name ? await resolve(name) : [address];
    result.backends = addresses.length;
    await get(addresses[Math.floor(Math.random() * addresses.length)], port);
  } catch (error) {
    result.error = error.message;
  }
  console.log(JSON.stringify(result));
}

setInterval(() => {
  for (const [path, target] of Object.entries(paths)) void ask(path, target);
}, intervalMs);
process.stdin.on('end', () => process.exit()).resume();
