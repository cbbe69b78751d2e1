// A CSI plugin whose storage is a folder that all hosts share. It refuses every call that comes out of CSI's order.
// Usage: node csi.js SOCKET STORAGE [bind]. Without `bind` it links a volume into place, which needs no root.
// In STORAGE, `journal` lists the calls that succeeded, and a file `fail-METHOD` makes that method fail, with the
// status that the file names or else with UNAVAILABLE. `failures` lists those calls.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';

const [socket, storage, bind] = process.argv.slice(2);
const self = process.env.CSI_NODE || hostname();
const includeDirs = [fileURLToPath(new URL('../../proto', import.meta.url))];
const csi = grpc.loadPackageDefinition(loadSync('csi/v1/csi.proto', { includeDirs, defaults: true })).csi.v1;

const inStorage = (...parts) => join(storage, ...parts);
const offering = (...types) => ({ capabilities: types.map((type) => ({ kind: { type } })) });
const attachedTo = (volumeId) => fs.readdirSync(inStorage(volumeId, 'attached'));
const exists = (path) => fs.lstatSync(path, { throwIfNoEntry: false }) !== undefined;

function expect(condition, details) {
  if (condition) return;
  fs.appendFileSync(inStorage('journal'), `VIOLATION ${details}\n`);
  throw { code: grpc.status.FAILED_PRECONDITION, details };
}

const methods = {
  Probe: () => ({}),
  GetPluginCapabilities: () => offering(1, 2),
  ControllerGetCapabilities: () => offering(1, 2),
  NodeGetCapabilities: () => offering(1),
  NodeGetInfo: () => ({ nodeId: self, accessibleTopology: { segments: { host: self } } }),

  CreateVolume({ name, capacityRange, accessibilityRequirements, parameters, secrets }) {
    if (parameters.password !== secrets.password)
      throw { code: grpc.status.INVALID_ARGUMENT, details: 'wrong password' };
    const volumeId = `id-${name}`;
    for (const folder of ['data', 'attached', 'staged']) fs.mkdirSync(inStorage(volumeId, folder), { recursive: true });
    const accessibleTopology = accessibilityRequirements?.requisite;
    return { volume: { volumeId, capacityBytes: capacityRange?.requiredBytes, accessibleTopology } };
  },
  DeleteVolume({ volumeId }) {
    if (exists(inStorage(volumeId))) expect(attachedTo(volumeId).length === 0, 'deleted while attached');
    fs.rmSync(inStorage(volumeId), { recursive: true, force: true });
  },
  ControllerPublishVolume({ volumeId, nodeId, volumeCapability }) {
    const others = attachedTo(volumeId).filter((each) => each !== nodeId);
    expect(volumeCapability.accessMode.mode > 2 || others.length === 0, `attached to both ${others} and ${nodeId}`);
    fs.writeFileSync(inStorage(volumeId, 'attached', nodeId), '');
    return { publishContext: { device: `${volumeId}@${nodeId}` } };
  },
  ControllerUnpublishVolume({ volumeId, nodeId }) {
    fs.rmSync(inStorage(volumeId, 'attached', nodeId), { force: true });
  },
  NodeStageVolume({ volumeId, publishContext, stagingTargetPath }) {
    expect(JSON.stringify(publishContext) === JSON.stringify({ device: `${volumeId}@${self}` }), 'wrong context');
    expect(attachedTo(volumeId).includes(self) && exists(stagingTargetPath), 'staged before it was attached');
    fs.writeFileSync(inStorage(volumeId, 'staged', self), '');
  },
  NodeUnstageVolume({ volumeId }) {
    fs.rmSync(inStorage(volumeId, 'staged', self), { force: true });
  },
  NodePublishVolume({ volumeId, targetPath }) {
    expect(
      exists(inStorage(volumeId, 'staged', self)) && exists(dirname(targetPath)),
      'published before it was staged',
    );
    if (exists(targetPath)) return;
    if (!bind) return fs.symlinkSync(inStorage(volumeId, 'data'), targetPath);
    fs.mkdirSync(targetPath);
    execFileSync('mount', ['--bind', inStorage(volumeId, 'data'), targetPath]);
  },
  NodeUnpublishVolume({ targetPath }) {
    if (!exists(targetPath)) return;
    if (!bind) return fs.unlinkSync(targetPath);
    execFileSync('umount', [targetPath]);
    fs.rmdirSync(targetPath);
  },
};

const handlers = Object.entries(methods).map(([name, run]) => [
  name,
  ({ request }, reply) => {
    try {
      if (exists(inStorage(`fail-${name}`))) {
        const status = fs.readFileSync(inStorage(`fail-${name}`), 'utf8').trim() || 'UNAVAILABLE';
        fs.appendFileSync(inStorage('failures'), `${name} ${status}\n`);
        throw { code: grpc.status[status], details: 'the array is offline' };
      }
      const response = run(request) ?? {};
      const node = name.startsWith('Node') ? self : (request.nodeId ?? '');
      if (name.endsWith('Volume')) fs.appendFileSync(inStorage('journal'), `${`${name} ${node}`.trim()}\n`);
      reply(null, response);
    } catch (error) {
      reply(error);
    }
  },
]);

const server = new grpc.Server();
for (const { service } of [csi.Identity, csi.Controller, csi.Node])
  server.addService(service, Object.fromEntries(handlers));
fs.rmSync(socket, { force: true });
server.bindAsync(`unix:${socket}`, grpc.ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
  console.log('listening');
});
