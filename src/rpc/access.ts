// Who may call what. A method that is not listed here is for managers alone.
import type { Caller, Identity, Role } from '../api/calls.js';
import { permissionDenied } from '../api/errors.js';

export type Access = 'anyone' | 'nodes' | 'managers';

const ACCESS: ReadonlyMap<string, Access> = new Map([
  ['docker.swarmkit.v1.CA/GetRootCACertificate', 'anyone'],
  ['docker.swarmkit.v1.NodeCA', 'anyone'],
  ['docker.swarmkit.v1.Dispatcher', 'nodes'],
  ['docker.swarmkit.v1.LogBroker', 'nodes'],
  ['docker.swarmkit.v1.ResourceAllocator', 'nodes'],
  ['starling.v1.ExpiredCA', 'anyone'],
  ['starling.v1.Endpoints', 'nodes'],
  ['starling.v1.ExecRelay', 'nodes'],
  ['starling.v1.DoctorRelay', 'nodes'],
  ['starling.v1.Usage', 'nodes'],
  ['starling.v1.HostMeters', 'nodes'],
]);

export function accessTo(path: string): Access {
  return ACCESS.get(path.slice(1)) ?? ACCESS.get(path.slice(1, path.lastIndexOf('/'))) ?? 'managers';
}

/** What a manager knows of a node beyond its certificate, which may be out of date. */
export interface Standing {
  readonly clusterId: string;
  isRemoved(nodeId: string): boolean;
  isDemoted(nodeId: string): boolean;
}

function roleOf({ nodeId, role }: Identity, standing: Standing): Role {
  return role === 'swarm-manager' && standing.isDemoted(nodeId) ? 'swarm-worker' : role;
}

function whyRefused(path: string, caller: Caller, standing: Standing): string | undefined {
  const { identity, forwardedBy, certificateProblem } = caller;
  if (forwardedBy !== undefined && (standing.isRemoved(forwardedBy) || standing.isDemoted(forwardedBy))) {
    return `node ${forwardedBy} is no longer a manager, and cannot speak for others`;
  }
  const access = accessTo(path);
  const method = path.slice(path.lastIndexOf('.') + 1);
  if (!identity) {
    if (access === 'anyone') return undefined;
    return `${method} needs a certificate of this cluster, and ${certificateProblem ?? 'none was shown'}`;
  }
  if (identity.clusterId !== standing.clusterId) return `node ${identity.nodeId} belongs to another cluster`;
  if (standing.isRemoved(identity.nodeId)) return `node ${identity.nodeId} was removed from the cluster`;
  if (access === 'managers' && roleOf(identity, standing) !== 'swarm-manager') {
    return `unauthorized peer role: ${method} is for managers, and node ${identity.nodeId} is a worker`;
  }
  return undefined;
}

export function authorize(path: string, caller: Caller, standing: Standing): void {
  const reason = whyRefused(path, caller, standing);
  if (reason !== undefined) throw permissionDenied(`Permission denied: ${reason}`);
}
