import type { Caller } from '../api/calls.js';
import { equal } from '../api/equal.js';
import { invalidArgument, notFound } from '../api/errors.js';
import { type Node, NodeDescription, NodeStatus_State } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { nodeIdOf } from '../controlapi/handlers.js';
import { splitHostPort } from '../model/address.js';
import type { View } from '../model/view.js';
import type { Term } from '../store/term.js';

export const MAX_DESCRIPTION_BYTES = 256 * 1024;

export function checkRegistration(view: View, nodeId: string, description: NodeDescription | undefined): Node {
  if (description && encode(NodeDescription, description).length > MAX_DESCRIPTION_BYTES) {
    throw invalidArgument(
      `the node's description is over ${MAX_DESCRIPTION_BYTES} bytes: give its Engine fewer labels`,
    );
  }
  const node = view.get('node', nodeId);
  if (!node) throw notFound(`node ${nodeId} not found: it was removed from the cluster, and must leave and join again`);
  return node;
}

/** Marks the node ready. Writes nothing where nothing changed, so the return of every agent at once costs no entry. */
export function markReady(term: Term, caller: Caller, reported: NodeDescription | undefined): Promise<void> {
  const nodeId = nodeIdOf({ caller });
  return term.head.transact((tx) => {
    const node = checkRegistration(tx, nodeId, reported);
    const description = reported ?? node.description;
    const addr = addressOf(term, caller) || (node.status?.addr ?? '');
    const status = { ...node.status, state: NodeStatus_State.READY, message: '', addr };
    if (!equal(status, node.status) || !equal(description, node.description))
      tx.update('node', { ...node, status, description });
  });
}

/** A manager's agent calls from within its process or over loopback, so its advertised address says more. */
function addressOf({ membership }: Term, caller: Caller): string {
  const seen = hostOf(caller.address);
  if (seen !== '' && seen !== '::1' && !seen.startsWith('127.')) return seen;
  const member = membership.members().find(({ nodeId }) => nodeId === caller.identity?.nodeId);
  return hostOf(member?.address ?? '') || seen;
}

function hostOf(address: string): string {
  try {
    return splitHostPort(address).host.replace(/^::ffff:(?=\d+\.)/, '');
  } catch {
    return '';
  }
}
