// The leader's signing of certificates, for new nodes and known ones.
import { failedPrecondition, invalidArgument, notFound, unavailable } from '../api/errors.js';
import {
  type Certificate,
  type Cluster,
  IssuanceStatus_State,
  type IssueNodeCertificateRequest,
  type Node,
  type NodeRole,
  NodeSpec_Availability,
} from '../api/swarmkit.js';
import { clusterOf, type View } from '../model/view.js';
import { newId } from '../runtime/random.js';
import { roleName } from './certificate.js';
import { newNode } from './founding.js';
import { type CaTerm, issue, targetRoot } from './issuer.js';
import { roleOfToken } from './tokens.js';

export function requireCluster(view: View): Cluster {
  const cluster = clusterOf(view);
  if (!cluster) throw unavailable('the cluster is not ready yet');
  return cluster;
}

function sign({ runtime, clusterId, tls }: CaTerm, cluster: Cluster, nodeId: string, role: NodeRole, csr: Buffer) {
  return issue(runtime, cluster, { nodeId, role: roleName(role), clusterId }, csr, tls?.());
}

/** A rotation that ended while we signed would otherwise leave a node with a certificate that nobody trusts. */
function checkSameRoot(signedUnder: Cluster, view: View): void {
  if (!targetRoot(signedUnder).certificate.pem.equals(targetRoot(requireCluster(view)).certificate.pem)) {
    throw unavailable('the root CA changed while the certificate was being signed: try again');
  }
}

export async function admitNode(
  term: CaTerm,
  { csr, token, availability }: IssueNodeCertificateRequest,
): Promise<Node> {
  const roleIn = (view: View): NodeRole => {
    const role = roleOfToken(requireCluster(view).rootCa?.joinTokens, token);
    if (role === undefined) throw invalidArgument('A valid join token is necessary to join this cluster');
    return role;
  };
  const cluster = requireCluster(term.head);
  const role = roleIn(term.head);
  if (availability < 0 || !(availability in NodeSpec_Availability)) {
    throw invalidArgument(`invalid availability ${availability}: expected active, pause or drain`);
  }
  const id = newId(term.runtime.random);
  const cert = await sign(term, cluster, id, role, csr);
  return term.head.transact((tx) => {
    roleIn(tx);
    checkSameRoot(cluster, tx);
    return tx.create('node', newNode(cluster, id, role, { csr, cert, availability }));
  });
}

/** Signs for the role that the node has, not the one that is desired: a demoted manager leaves the quorum first. */
export async function renewNode(term: CaTerm, nodeId: string, csr: Buffer): Promise<Node> {
  const nodeIn = (view: View): Node => {
    const node = view.get('node', nodeId);
    if (!node) throw notFound(`node ${nodeId} not found when attempting to renew certificate`);
    return node;
  };
  if (csr.length === 0) throw failedPrecondition(`node ${nodeId} has made no certificate signing request`);
  const cluster = requireCluster(term.head);
  const { role } = nodeIn(term.head);
  const certificate: Certificate = {
    role,
    cn: nodeId,
    csr: Buffer.from(csr),
    certificate: await sign(term, cluster, nodeId, role, csr),
    status: { state: IssuanceStatus_State.ISSUED, err: '' },
  };
  return term.head.transact((tx) => {
    const node = nodeIn(tx);
    if (node.role !== role)
      throw unavailable("the node's role changed while its certificate was being signed: try again");
    checkSameRoot(cluster, tx);
    return tx.update('node', { ...node, certificate });
  });
}
