// One host's tunnel, with no swarmd around it. It reads the members' keys as lines of JSON, and prints the key that it announces.
import { createInterface } from 'node:readline';
import { pino } from 'pino';
import { Directory } from '../../src/agent/network/directory.js';
import { onHost } from '../../src/agent/network/kernel/commands.js';
import { hostStateOf, hostTable } from '../../src/agent/network/kernel/host-table.js';
import { DROP_TABLE } from '../../src/agent/network/kernel/names.js';
import { Tunnel } from '../../src/agent/network/kernel/tunnel.js';
import { EndpointsMessage } from '../../src/api/starling.js';
import { DATA_PATH_LABELS } from '../../src/model/networks.js';
import { systemRuntime } from '../../src/runtime/runtime.js';

const [address, lifetimeMs] = process.argv.slice(2);
const directory = new Directory();
const { signal } = new AbortController();
const rules = () => hostTable(hostStateOf(directory), { held: [], tunnelPort: tunnel.port });
const host = {
  runtime: systemRuntime(pino(process.stderr)),
  signal,
  nodeId: address,
  directory,
  path: () => ({ address, mtu: 1500 }),
  guarded: () => onHost.batch('nft', [...DROP_TABLE, rules()]),
};
const tunnel = new Tunnel(host, Number(lifetimeMs));
let announced;
tunnel.changed.add(() => {
  const key = tunnel.labels()[DATA_PATH_LABELS.key];
  if (key !== announced) console.log(key);
  announced = key;
}, signal);
await tunnel.load();

const network = { id: 'vault', spec: { driverConfig: { name: 'overlay', options: { encrypted: '' } } } };
for await (const line of createInterface(process.stdin)) {
  const members = Object.entries(JSON.parse(line)).map(([id, tunnelKey]) => ({ id, dataPath: id, tunnelKey }));
  const overlays = [{ networkId: 'vault', reset: true, joined: true, network, members }];
  directory.apply([EndpointsMessage.fromPartial({ complete: true, dataPathPort: 4789, overlays })]);
  await tunnel.sync();
}
process.exit();
