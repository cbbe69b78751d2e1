// A real etcd cluster on loopback, with TLS and client certificates.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { etcdSettings } from '../../src/etcd/dial.js';
import { KVDefinition, RangeRequest } from '../../src/etcd/protocol.js';
import { freePort } from './cluster.js';
import { opensslLeaf, opensslRoot } from './openssl.js';
import { eventually } from './wait.js';

/** CI installs it, so there its absence must fail and not skip. */
export const etcdIsMissing = !process.env.CI && spawnSync('etcd', ['--version']).error !== undefined;

class EtcdProcess {
  constructor(args) {
    this.args = args;
  }

  start() {
    this.child = spawn('etcd', this.args, { stdio: 'ignore' });
    this.exited = once(this.child, 'exit');
  }

  async kill() {
    this.child.kill('SIGKILL');
    await this.exited;
  }
}

export class Etcd {
  dir = mkdtempSync(join(tmpdir(), 'etcd-'));
  members = [];

  static async start(size = 3) {
    const etcd = new Etcd();
    const root = opensslRoot(etcd.dir, 'root');
    const [server, client] = ['server', 'client'].map((name) => opensslLeaf(etcd.dir, name, root));
    const urls = [];
    for (let i = 0; i < size; i++) {
      urls.push({ client: `https://127.0.0.1:${await freePort()}`, peer: `http://127.0.0.1:${await freePort()}` });
    }
    for (const [i, { client, peer }] of urls.entries()) {
      const flags = {
        name: `e${i}`,
        'data-dir': join(etcd.dir, `e${i}`),
        'listen-client-urls': client,
        'advertise-client-urls': client,
        'listen-peer-urls': peer,
        'initial-advertise-peer-urls': peer,
        'initial-cluster': urls.map((each, n) => `e${n}=${each.peer}`).join(),
        'cert-file': server.certFile,
        'key-file': server.keyFile,
        'trusted-ca-file': root.certFile,
        'client-cert-auth': true,
        'enable-grpc-gateway': false,
      };
      etcd.members.push(new EtcdProcess(Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`)));
      etcd.members[i].start();
    }
    const endpoints = urls.map(({ client }) => client);
    etcd.flags = { endpoints, caFile: root.certFile, certFile: client.certFile, keyFile: client.keyFile };
    etcd.settings = etcdSettings(etcd.flags);
    etcd.connections = etcd.settings.endpoints.map((address) => etcd.settings.dial(address));
    await etcd.ready().catch((error) => etcd.stop().then(() => Promise.reject(error)));
    return etcd;
  }

  /** For swarmd. */
  get args() {
    const { endpoints, caFile, certFile, keyFile } = this.flags;
    const values = { endpoints: endpoints.join(), cafile: caFile, certfile: certFile, keyfile: keyFile };
    return ['--store', 'etcd', ...Object.entries(values).flatMap(([name, value]) => [`--etcd-${name}`, value])];
  }

  ready() {
    const ask = (connection) =>
      connection.client(KVDefinition).range(RangeRequest.create({ key: 'x' }), { timeoutMs: 5000 });
    return eventually(() => Promise.all(this.connections.map(ask)));
  }

  get kv() {
    return this.connections[0].client(KVDefinition);
  }

  /** The keys and values whose keys start so. */
  async under(prefix) {
    return (await this.kv.range(RangeRequest.create({ key: prefix, rangeEnd: `${prefix}~` }))).kvs;
  }

  /** Drops all history, as etcd's own compaction does in time. */
  async compact() {
    const { header } = await this.kv.range(RangeRequest.create({ key: 'x' }));
    await this.kv.compact({ revision: header.revision });
  }

  async stop() {
    for (const connection of this.connections) connection.close();
    await Promise.all(this.members.map((member) => member.kill()));
    rmSync(this.dir, { recursive: true, force: true });
  }
}
