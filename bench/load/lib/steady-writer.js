// A thread that makes a small write at each tick. Sent a message, it answers with the writes begun since the last one.
import { parentPort, workerData } from 'node:worker_threads';
import { Connection } from './connection.js';
import { now } from './util.js';

const { addr, identity, name, interval } = workerData;
const connection = new Connection(addr, identity);
let made = 0;
let writes = [];

async function write() {
  const spec = { annotations: { name: `${name}-steady-${made++}` }, data: Buffer.alloc(100, 'x') };
  const start = now();
  const failed = await connection.call('Control/CreateConfig', { spec }).then(
    () => false,
    () => true,
  );
  return { ms: now() - start, failed };
}

parentPort.on('message', async () => {
  const begun = writes;
  writes = [];
  const done = await Promise.all(begun);
  parentPort.postMessage({ latencies: done.map(({ ms }) => ms), failed: done.filter(({ failed }) => failed).length });
});

await write();
setInterval(() => writes.push(write()), interval);
parentPort.postMessage('writing');
