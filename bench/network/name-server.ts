// How long the name server takes to start and listen on 100 networks. Run it as root, after `npm run build`, inside
// namespaces of its own: unshare --net --mount --pid --fork --mount-proc npx tsx bench/network/name-server.ts
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { NameServerProcess } from '../../src/agent/network/dns/connection.js';
import { PROTOCOL_VERSION } from '../../src/agent/network/dns/protocol.js';
import { createLogger } from '../../src/node/logging.js';
import { packagePath } from '../../src/runtime/package.js';
import { systemRuntime } from '../../src/runtime/runtime.js';

const folder = mkdtempSync(join(tmpdir(), 'starling-names-'));
const places = Array.from({ length: 100 }, (_, i) => ({
  id: `n${i}`,
  path: join(folder, `n${i}`),
  identity: `${i}`,
  container: false,
}));
for (const { path } of places) execFileSync('sh', ['-ec', 'touch "$0"; unshare --net="$0" true', path]);
const program = packagePath('dist/src/agent/network/dns/main.js');
const server = new NameServerProcess(systemRuntime(await createLogger('error')), folder, program);
const instruction = { version: PROTOCOL_VERSION, zones: [], zoneIds: [] };
try {
  for (let run = 0; run < 5; run++) {
    const began = performance.now();
    const connection = await server.connect(true, undefined, () => {});
    const reply = await connection?.send({ ...instruction, places });
    const ms = performance.now() - began;
    if (!reply || Object.keys(reply.failures).length > 0) throw new Error(`it failed: ${JSON.stringify(reply)}`);
    const proc = `/proc/${readFileSync(join(folder, 'dns.sock.pid'))}`;
    const status = readFileSync(`${proc}/status`, 'utf8');
    console.log(`${ms.toFixed(0)} ms, ${/VmRSS:\s*(.*)/.exec(status)?.[1]}`);
    await server.kill();
    // Until it has gone, its socket still takes connections.
    while (existsSync(proc)) await sleep(10);
  }
} finally {
  execFileSync(
    'umount',
    places.map(({ path }) => path),
  );
  rmSync(folder, { recursive: true });
}
