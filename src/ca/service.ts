// The CA and NodeCA services, which the leader serves.

import { type Binding, bind } from '../api/calls.js';
import { invalidArgument, notFound } from '../api/errors.js';
import { versionOf } from '../api/objects.js';
import { CADefinition, IssuanceStatus_State, NodeCADefinition, NodeSpec_Membership } from '../api/swarmkit.js';
import { forModule } from '../runtime/runtime.js';
import { anonymousGuard } from './anonymous-limits.js';
import { admitNode, renewNode, requireCluster } from './authority.js';
import { roleName } from './certificate.js';
import type { CaTerm } from './issuer.js';
import { startRootRotation } from './root-rotation.js';
import { securityServices } from './security-service.js';
import { unlockKeyOf } from './tokens.js';

const { PENDING, RENEW, ROTATE, ISSUED } = IssuanceStatus_State;

export function startCa(leader: CaTerm): Binding[] {
  const term = { ...leader, runtime: forModule(leader.runtime, 'ca') };
  const { head, store, runtime } = term;
  const guarded = anonymousGuard(runtime.clock);
  startRootRotation(term);

  return [
    ...securityServices(term, guarded),
    bind(CADefinition, {
      getRootCACertificate: guarded(async () => ({
        certificate: requireCluster(store.committed).rootCa?.caCert ?? Buffer.alloc(0),
      })),
      async getUnlockKey() {
        await head.barrier();
        const cluster = requireCluster(store.committed);
        return { unlockKey: unlockKeyOf(cluster) ?? Buffer.alloc(0), version: { index: versionOf(cluster) } };
      },
    }),
    bind(NodeCADefinition, {
      issueNodeCertificate: guarded(async (request, call) => {
        if (request.csr.length === 0) throw invalidArgument('a certificate signing request is required');
        const known = call.caller.identity?.nodeId;
        const problem = call.caller.certificateProblem;
        if (problem && request.token === '') {
          throw invalidArgument(
            `A valid join token is necessary to join this cluster. A renewal needs a valid certificate, and ${problem}`,
          );
        }
        const node = await (known ? renewNode(term, known, request.csr) : admitNode(term, request));
        const fields = { node: node.id, role: roleName(node.role), address: call.caller.address };
        runtime.log.info(fields, known ? 'renewed a certificate' : 'admitted a node');
        return { nodeId: node.id, nodeMembership: node.spec?.membership ?? NodeSpec_Membership.ACCEPTED };
      }),
      nodeCertificateStatus: guarded(async ({ nodeId }) => {
        if (nodeId === '') throw invalidArgument('a node ID is required');
        let { certificate } = store.committed.get('node', nodeId) ?? {};
        if (!certificate) throw notFound(`node ${nodeId.slice(0, 64)} not found`);
        const state = certificate.status?.state;
        // A stock leader took the request, and lost the lead before it signed.
        if (state === PENDING || state === RENEW) ({ certificate } = await renewNode(term, nodeId, certificate.csr));
        // A stock node waits for ISSUED alone, even if a rotation has since asked it for another certificate.
        const status = state === ROTATE ? { state: ISSUED, err: '' } : certificate?.status;
        return { status: status ?? { state: IssuanceStatus_State.UNKNOWN, err: '' }, certificate };
      }),
    }),
  ];
}
