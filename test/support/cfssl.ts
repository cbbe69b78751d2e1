// A real CFSSL server on loopback, from Debian's golang-cfssl.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { freePort } from './cluster.js';
import { opensslLeaf } from './openssl.js';
import { eventually } from './wait.js';

export const hasCfssl = spawnSync('cfssl', ['version']).status === 0;

const NODE_USAGES = ['signing', 'key encipherment', 'server auth', 'client auth'];

export async function startCfssl(dir, root, { usages = NODE_USAGES, clientRoots = undefined } = {}) {
  const port = await freePort();
  const tls = opensslLeaf(dir, `server-${port}`, root);
  const save = (name, data) => {
    writeFileSync(join(dir, `${port}-${name}`), data);
    return join(dir, `${port}-${name}`);
  };
  const CA = {
    usages: ['cert sign', 'crl sign'],
    expiry: '43800h',
    is_ca: true,
    ca_constraint: { is_ca: true },
    allowed_extensions: ['2.5.29.19'],
  };
  const flags = {
    port,
    ca: root.certFile,
    'ca-key': root.keyFile,
    'tls-cert': tls.certFile,
    'tls-key': tls.keyFile,
    config: save('config.json', JSON.stringify({ signing: { default: { usages, expiry: '720h' }, profiles: { CA } } })),
    ...(clientRoots && { 'mutual-tls-ca': save('clients.pem', clientRoots) }),
  };
  const child = spawn('cfssl', ['serve', ...Object.entries(flags).map(([flag, value]) => `-${flag}=${value}`)], {
    stdio: process.env.TEST_LOG ? 'inherit' : 'ignore',
  });
  const exited = once(child, 'exit');
  await eventually(() => {
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').finally(() => socket.destroy());
  }, 20_000);
  return { url: `https://127.0.0.1:${port}/api/v1/cfssl/sign`, stop: () => Promise.all([child.kill(), exited]) };
}
