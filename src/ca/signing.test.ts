import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { opensslCsr, opensslLeaf, opensslRoot } from '../../test/support/openssl.js';
import { recordingLogger } from '../../test/support/runtime.js';
import { Code } from '../api/errors.js';
import { systemRuntime } from '../runtime/runtime.js';
import { identityOf, parseCertificates, verifiedIssuer } from './certificate.js';
import { fromPem, toPem } from './der.js';
import { checkUserRoot, loadRoot } from './roots.js';
import { createCsr, createRoot, crossSign, HOUR_MS, newKeyPair, publicKeyOfCsr, signLeaf } from './signing.js';

const runtime = systemRuntime(recordingLogger());
const dir = mkdtempSync(join(tmpdir(), 'signing-'));
afterAll(() => rmSync(dir, { recursive: true }));

const identity = { nodeId: 'node1', role: 'swarm-manager', clusterId: 'cluster1' };
const pair = newKeyPair(runtime.random);
const leafFrom = (root, more = {}) =>
  signLeaf(runtime, loadRoot(root).signer, { identity, publicKey: pair.publicKey, expiryMs: 24 * HOUR_MS, ...more });
const userRoot = (...args) => {
  const { cert, key } = opensslRoot(dir, ...args);
  return { caCert: cert, caKey: key };
};

function opensslAccepts(root, leaf, intermediate = root) {
  for (const [name, pem] of Object.entries({ root, leaf, intermediate })) writeFileSync(join(dir, name), pem);
  const verify = ['verify', '-x509_strict', '-CAfile', 'root', '-untrusted', 'intermediate', '-purpose'];
  try {
    for (const use of ['sslserver', 'sslclient'])
      execFileSync('openssl', [...verify, use, 'leaf'], { cwd: dir, stdio: 'pipe' });
    return true;
  } catch {
    return false;
  }
}

test('a leaf has what a stock node expects, by an independent reader', () => {
  const root = createRoot(runtime);
  const leaf = new x509.X509Certificate(String(leafFrom(root)));
  expect(leaf.subject).toBe('O=cluster1, OU=swarm-manager, CN=node1');
  const names = (one) => one.getExtension(x509.SubjectAlternativeNameExtension).names.items.map(({ value }) => value);
  expect(names(leaf)).toEqual(['swarm-manager', 'node1', 'swarm-ca']);
  expect(leaf.getExtension(x509.BasicConstraintsExtension).ca).toBe(false);
  expect(Math.round((leaf.notAfter - leaf.notBefore) / HOUR_MS)).toBe(25);
  const worker = leafFrom(root, { identity: { ...identity, role: 'swarm-worker' } });
  expect(names(new x509.X509Certificate(String(worker)))).toEqual(['swarm-worker', 'node1']);
  expect(identityOf(parseCertificates(leafFrom(root))[0])).toEqual(identity);
});

test('dates from 2050 on keep their century', () => {
  const [leaf] = parseCertificates(leafFrom(createRoot(runtime), { expiryMs: Date.UTC(2071, 5) - Date.now() }));
  expect(new Date(leaf.notAfter).getUTCFullYear()).toBe(2071);
});

test.each(['P-256', 'P-384', 'P-521', 'RSA-2048'])('a %s root of the same name is phased in and out', (key) => {
  const [ours, theirs] = [createRoot(runtime), checkUserRoot(userRoot('swarm-ca', { key }), Date.now())];
  for (const [from, to] of [
    [ours, theirs],
    [theirs, ours],
  ]) {
    const crossSigned = crossSign(runtime.random, loadRoot(from).signer, loadRoot(to).certificate);
    const leaf = leafFrom(to);
    expect(opensslAccepts(from.caCert, leaf)).toBe(false);
    expect(opensslAccepts(from.caCert, leaf, crossSigned)).toBe(true);
    expect(opensslAccepts(to.caCert, leaf, crossSigned)).toBe(true);
    const issuer = verifiedIssuer(
      parseCertificates(Buffer.concat([leaf, crossSigned])),
      parseCertificates(from.caCert),
    );
    expect(issuer.publicKey).toEqual(loadRoot(to).certificate.publicKey);
  }
});

test('a node cannot act as an intermediate', () => {
  const root = createRoot(runtime);
  const [node] = parseCertificates(leafFrom(root));
  const minted = signLeaf(
    runtime,
    { certificate: node, privateKey: pair.privateKey },
    { identity, publicKey: pair.publicKey, expiryMs: 1 },
  );
  expect(verifiedIssuer([parseCertificates(minted)[0], node], parseCertificates(root.caCert))).toBeUndefined();
});

test("a user's root is refused with its cause", () => {
  const made = opensslRoot(dir, 'good');
  const [good, other] = [{ caCert: made.cert, caKey: made.key }, userRoot('other')];
  const leaf = opensslLeaf(dir, 'leaf', made);
  const encrypted = execFileSync('openssl', ['pkey', '-in', made.keyFile, '-aes128', '-passout', 'pass:abcd']);
  for (const [root, cause] of [
    [{ ...good, caCert: Buffer.from('hello') }, 'no PEM certificate'],
    [{ ...good, caKey: Buffer.from('hello') }, 'not a private key'],
    [{ ...good, caKey: encrypted }, 'passphrase'],
    [{ ...good, caKey: other.caKey }, 'does not match'],
    [{ ...good, caCert: Buffer.concat([good.caCert, other.caCert]) }, 'multiple certificates'],
    [{ caCert: leaf.cert, caKey: leaf.key }, 'not a CA'],
    [userRoot('short', { days: 100 }), 'expires too soon'],
    [userRoot('weak', { key: 'RSA-1024' }), 'RSA of 2048'],
  ]) {
    expect(() => checkUserRoot(root, Date.now())).toThrow(cause);
  }
});

test.each([
  ['with a byte order mark and CRLF', (pem) => Buffer.from(`\ufeff${String(pem).replaceAll('\n', '\r\n')}`)],
  ['in UTF-16', (pem) => Buffer.from(`\ufeff${pem}`, 'utf16le')],
  ['indented, after a comment', (pem) => Buffer.from(`# ours\n${String(pem).replace(/^/gm, '  ')}`)],
])("a user's root saved %s is stored in the plain form", (_, save) => {
  const root = userRoot('saved');
  expect(checkUserRoot({ caCert: save(root.caCert), caKey: save(root.caKey) }, Date.now())).toEqual(root);
});

test.each(['P-256', 'P-384', 'RSA-2048'])("OpenSSL's request with a %s key is accepted", (key) => {
  const csr = opensslCsr(dir, 'csr', key);
  expect(publicKeyOfCsr(csr)).toEqual(Buffer.from(new x509.Pkcs10CertificateRequest(String(csr)).publicKey.rawData));
});

test('a weak or oversized request is refused', () => {
  expect(() => publicKeyOfCsr(opensslCsr(dir, 'csr', 'RSA-1024'))).toThrow('RSA of 2048');
  expect(() => publicKeyOfCsr(Buffer.alloc(20_000))).toThrow('larger than');
});

test('no damaged request yields another key, or any error but InvalidArgument', () => {
  const [bytes] = fromPem('CERTIFICATE REQUEST', createCsr(pair));
  const position = fc.nat(bytes.length - 1);
  const flipped = fc
    .tuple(position, fc.integer({ min: 1, max: 255 }))
    .map(([at, by]) => bytes.map((byte, i) => (i === at ? byte ^ by : byte)));
  const damaged = fc.oneof(
    flipped,
    position.map((length) => bytes.subarray(0, length)),
    fc.uint8Array(),
  );
  const property = fc.property(damaged, (der) => {
    let key;
    try {
      key = publicKeyOfCsr(toPem('CERTIFICATE REQUEST', Buffer.from(der)));
    } catch (error) {
      return error.code === Code.InvalidArgument;
    }
    return key.equals(pair.publicKey);
  });
  fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 1000) });
});
