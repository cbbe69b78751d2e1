import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { caCluster } from '../../test/support/ca.js';
import { IssuanceStatus_State, IssueNodeCertificateRequest, NodeCADefinition } from '../api/swarmkit.js';
import { extensionOf, isSignedBy, OID, parseCertificates } from './certificate.js';
import { loadRoot } from './roots.js';
import { createCsr, createRoot, newKeyPair } from './signing.js';

const force = (forceRotate) => ({ caConfig: { forceRotate } });
const to = ({ caCert, caKey }) => ({ caConfig: { signingCaCert: caCert, signingCaKey: caKey } });
const isOn = (keys, root) => keys.root.equals(root.caCert) && isSignedBy(keys.leaf, loadRoot(root).certificate);

async function clusterWithAbsentNode() {
  const ca = await caCluster();
  const [present, absent] = [await ca.join('worker'), await ca.join('worker')];
  for (const keys of [ca.keys, present]) ca.connect(keys);
  const finished = async (...more) => {
    ca.connect(absent);
    const nodes = [ca.keys, present, absent, ...more];
    await ca.clock.until(
      () => !ca.cluster().rootCa.rootRotation && nodes.every((keys) => isOn(keys, ca.cluster().rootCa)),
    );
  };
  return { ca, present, absent, finished, old: ca.cluster().rootCa };
}

test('a rotation waits for an absent node, takes in a newcomer, and is finished by another leader', async () => {
  const { ca, present, absent, finished, old } = await clusterWithAbsentNode();
  await ca.update(force('1'));
  await ca.clock.advance(300_000);
  const next = ca.cluster().rootCa.rootRotation;
  expect(present.root).toEqual(old.caCert);
  expect(present.tlsInfo.certIssuerPublicKey).toEqual(loadRoot(next).certificate.publicKey);
  expect(ca.node(absent).certificate.status.state).toBe(IssuanceStatus_State.ROTATE);
  const newcomer = await ca.join('worker');
  ca.connect(newcomer);
  await ca.clock.advance(1000);
  ca.elect();
  await finished(newcomer);
  expect(ca.cluster().rootCa).toMatchObject({ caCert: next.caCert, caKey: next.caKey, lastForcedRotation: '1' });
  expect(ca.runtime.log.lines.filter(({ message }) => message === 'renewed a certificate')).toHaveLength(3);
  await expect(ca.join('worker', { token: old.joinTokens.worker })).rejects.toThrow('rotated since');
  await ca.join('worker');
});

test('removing the last absent node finishes it', async () => {
  const { ca, absent } = await clusterWithAbsentNode();
  await ca.update(force('1'));
  await ca.clock.advance(60_000);
  await ca.run(ca.solo.head.transact((tx) => tx.remove('node', absent.identity.nodeId)));
  await ca.clock.until(() => !ca.cluster().rootCa.rootRotation, 1000);
});

test('a node that lost the certificate that it was given is asked again', async () => {
  const { ca, absent, finished } = await clusterWithAbsentNode();
  await ca.update(force('1'));
  const request = IssueNodeCertificateRequest.create({ csr: createCsr(newKeyPair(ca.runtime.random)) });
  await ca.run(ca.client(NodeCADefinition, absent).issueNodeCertificate(request));
  expect(ca.node(absent).certificate.status.state).toBe(IssuanceStatus_State.ISSUED);
  await finished();
});

test("a user's root replaces a rotation that is under way", async () => {
  const { ca, finished } = await clusterWithAbsentNode();
  await ca.update(force('1'));
  await ca.clock.advance(60_000);
  const root = createRoot(ca.runtime);
  await ca.update(to(root));
  await ca.update({}, { workerJoinToken: true });
  await finished();
  expect(ca.cluster().rootCa).toMatchObject(root);
});

test('after a rotation is called off, nodes that had moved come back to the root', async () => {
  const { ca, finished, old } = await clusterWithAbsentNode();
  await ca.update(force('1'));
  await ca.clock.advance(60_000);
  await ca.update(to(old));
  await finished();
  expect(ca.cluster().rootCa).toMatchObject({ caCert: old.caCert, joinTokens: old.joinTokens });
});

test('a root without its key needs an external CA', async () => {
  const ca = await caCluster();
  const { caCert } = createRoot(ca.runtime);
  await expect(ca.update(to({ caCert }))).rejects.toThrow('reachable external CA corresponding to the desired');
  await expect(ca.update(to({ caCert: ca.keys.root }))).rejects.toThrow('corresponding to the current');
});

test('a rotation that stock began gets the key ID that OpenSSL needs, and is finished', async () => {
  const { ca, finished, old } = await clusterWithAbsentNode();
  const next = createRoot(ca.runtime);
  const dir = mkdtempSync(join(tmpdir(), 'rotation-'));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const files = { old: old.caCert, key: old.caKey, next: next.caCert, extensions: 'authorityKeyIdentifier=none' };
  for (const [name, data] of Object.entries(files)) writeFileSync(join(dir, name), data);
  const sign = ['x509', '-in', 'next', '-CA', 'old', '-CAkey', 'key', '-extfile', 'extensions'];
  const rootRotation = { ...next, crossSignedCaCert: execFileSync('openssl', sign, { cwd: dir, stdio: 'pipe' }) };
  const hasKeyId = ({ crossSignedCaCert }) =>
    !!extensionOf(parseCertificates(crossSignedCaCert)[0], OID.authorityKeyId);
  expect(hasKeyId(rootRotation)).toBe(false);
  await ca.run(
    ca.solo.head.transact((tx) => tx.update('cluster', { ...ca.cluster(), rootCa: { ...old, rootRotation } })),
  );
  await ca.clock.until(() => hasKeyId(ca.cluster().rootCa.rootRotation));
  await finished();
});
