import { loadRoot } from '../../src/ca/roots.js';
import { createRoot, newKeyPair, signLeaf } from '../../src/ca/signing.js';

/** Makes a new root, and gives a function that makes a node's TLS material under it, in the cluster "ours". */
export function certifier(runtime) {
  const root = createRoot(runtime);
  const { certificate, privateKey } = loadRoot(root).signer;
  return (nodeId, role) => {
    const { publicKey, pem } = newKeyPair(runtime.random);
    const request = { identity: { nodeId, role, clusterId: 'ours' }, publicKey, expiryMs: 3_600_000 };
    return { ca: root.caCert, cert: signLeaf(runtime, { certificate, privateKey }, request), key: pem };
  };
}
