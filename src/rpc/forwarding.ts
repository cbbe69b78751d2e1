// How a proxying manager tells the leader who called, in the metadata that stock managers use.
import { Metadata } from '@grpc/grpc-js';
import type { Caller, Identity } from '../api/calls.js';
import { permissionDenied } from '../api/errors.js';
import type { Connection } from './connection.js';
import type { Forwarder } from './leader-route.js';

export function identityFrom(commonName: unknown, unit: unknown, organization: unknown): Identity | undefined {
  if (unit !== 'swarm-manager' && unit !== 'swarm-worker') return undefined;
  if (typeof commonName !== 'string' || typeof organization !== 'string') return undefined;
  return commonName && organization ? { nodeId: commonName, role: unit, clusterId: organization } : undefined;
}

/** A client of the manager's own socket has no address, and goes as the manager itself. */
export function forwardingMetadata({ identity, address }: Caller): Metadata {
  const metadata = new Metadata();
  metadata.set('redirect', address || 'local');
  if (address === '') return metadata;
  metadata.set('forwarded_cert', 'true');
  metadata.set('forwarded_cert_cn', identity?.nodeId ?? '');
  metadata.set('forwarded_cert_org', identity?.clusterId ?? '');
  if (identity) metadata.set('forwarded_cert_ou', identity.role);
  metadata.set('remote_addr', address);
  return metadata;
}

/** The original caller of a call that arrived from `peer`. */
export function callerBehind(peer: Caller, metadata: Metadata, clusterId: string): Caller {
  const first = (key: string): string | undefined => metadata.get(key)[0]?.toString();
  const speaksForAnother = first('forwarded_cert') === 'true';
  if (!speaksForAnother && first('redirect') === undefined) return peer;
  if (peer.identity?.role !== 'swarm-manager' || peer.identity.clusterId !== clusterId) {
    throw permissionDenied('Permission denied: only a manager may speak for another caller');
  }
  const forwardedBy = peer.identity.nodeId;
  if (!speaksForAnother) return { ...peer, forwardedBy };
  const identity = identityFrom(first('forwarded_cert_cn'), first('forwarded_cert_ou'), first('forwarded_cert_org'));
  return { identity, address: first('remote_addr') ?? peer.address, forwardedBy };
}

export function forwarderOn(connection: Connection): Forwarder {
  return {
    forward: (method, input, caller, signal) =>
      connection.call(method, input, { metadata: forwardingMetadata(caller), signal }),
    close: () => connection.close(),
  };
}
