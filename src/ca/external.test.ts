import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { caCluster } from '../../test/support/ca.js';
import { hasCfssl, startCfssl } from '../../test/support/cfssl.js';
import { opensslRoot } from '../../test/support/openssl.js';
import { recordingLogger } from '../../test/support/runtime.js';
import { eventually } from '../../test/support/wait.js';
import { systemRuntime } from '../runtime/runtime.js';
import { isSignedBy, parseCertificates } from './certificate.js';
import { HOUR_MS } from './signing.js';

describe.skipIf(!hasCfssl)('with cfssl', () => {
  const dir = mkdtempSync(join(tmpdir(), 'cfssl-'));
  const root = opensslRoot(dir, 'corporate', { subject: '/O=Example/CN=corporate' });
  const servers = [];
  const serve = async (signer = root, options = {}) =>
    servers[servers.push(await startCfssl(dir, signer, options)) - 1];
  const found = (caConfig = {}) => caCluster({ runtime: systemRuntime(recordingLogger()), spec: { caConfig } });
  const at = (...list) => list.map(({ url }) => ({ url, caCert: root.cert }));
  afterAll(async () => {
    await Promise.all(servers.map(({ stop }) => stop()));
    rmSync(dir, { recursive: true });
  });

  test('a cluster that never holds its root key admits nodes through whichever server is up', async () => {
    const [first, second] = [await serve(), await serve()];
    const ca = await found({ externalCas: at(first, second) });
    expect(ca.cluster().rootCa.caKey).toHaveLength(0);
    await first.stop();
    const worker = await ca.join('worker');
    expect(isSignedBy(worker.leaf, parseCertificates(root.cert)[0])).toBe(true);
    expect(Math.round((worker.leaf.notAfter - Date.now()) / HOUR_MS)).toBe(720);
    await second.stop();
    await expect(ca.join('worker', { retryForMs: 0 })).rejects.toThrow(
      /external CA https:.*ECONNREFUSED.*; external CA/,
    );
    await ca.update({}, { workerJoinToken: true });
    await expect(ca.update({ caConfig: { externalCas: [] } })).rejects.toThrow('at least one valid, reachable');
  });

  test('a cluster rotates to an external root and back, with a server that wants client certificates', async () => {
    const ca = await found();
    const nodes = [ca.keys, await ca.join('worker')];
    const sessions = nodes.map((keys) => ca.connect(keys));
    const settled = () =>
      eventually(
        () => !ca.cluster().rootCa.rootRotation && nodes.every((keys) => keys.root.equals(ca.cluster().rootCa.caCert)),
      );
    const server = await serve(root, { clientRoots: Buffer.concat([ca.keys.root, root.cert]) });
    await eventually(() => nodes.every((keys) => ca.node(keys).description));
    await ca.update({ caConfig: { signingCaCert: root.cert, externalCas: at(server) } });
    await settled();
    expect(ca.cluster().rootCa).toMatchObject({ caCert: root.cert, caKey: Buffer.alloc(0) });
    await ca.update({ caConfig: { forceRotate: '1' } });
    await settled();
    expect(nodes[1].leaf.x509.issuer).toBe('CN=swarm-ca');
    for (const { disconnect } of sessions) disconnect();
  });

  test('a server that is set up wrongly is named with the cause', async () => {
    const server = await serve(root, { usages: ['signing', 'server auth'] });
    await expect(found({ externalCas: at(server) })).rejects.toThrow('"client auth"');
    await expect(found({ externalCas: at({ url: new URL(server.url).origin }) })).rejects.toThrow('/api/v1/cfssl/sign');
    await expect(found({ externalCas: at(await serve(opensslRoot(dir, 'other'))) })).rejects.toThrow(/certificate/);
  });
});
