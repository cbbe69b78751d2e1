// A manager that starts at a new address gets the log to say so.

import { messageOf } from '../api/errors.js';
import { RaftMembershipDefinition } from '../api/swarmkit.js';
import { isWildcard, joinHostPort, splitHostPort } from '../model/address.js';
import { Backoff, sleep } from '../runtime/waiting.js';
import type { Running } from './services.js';

const JOIN_TIMEOUT_MS = 15_000;

/** Runs until the replica ends. */
export async function announceAddress(running: Running, resumed: boolean): Promise<void> {
  const { replica } = running;
  const { runtime, address } = replica.options;
  const backoff = new Backoff(runtime.random, 200, 5000);
  const { host, port } = splitHostPort(address);
  // Only the leader can tell whether a wildcard now stands for another address, so it is asked once.
  let unsure = resumed && isWildcard(host);

  function wanted(): string | undefined {
    const listed = replica.memberList.get(replica.core.id)?.addr;
    if (!listed) return undefined;
    const current = isWildcard(host) ? joinHostPort(splitHostPort(listed).host, port) : address;
    return unsure || current !== listed ? current : undefined;
  }

  while (!replica.signal.aborted) {
    try {
      await replica.until(() => wanted() !== undefined);
      if (replica.leadership) await running.changes.admit(replica.options.nodeId, wanted() ?? address, replica.signal);
      else await askLeader(running);
      unsure = false;
    } catch (error) {
      runtime.log.debug({ cause: messageOf(error) }, 'could not announce our address yet');
    }
    await sleep(runtime.clock, backoff.next(), replica.signal);
  }
}

/**
 * Any manager passes a Join on to the leader. To a removed member that call would give a new place, so it goes only
 * over a link that works, which shows that we are still in.
 */
async function askLeader({ replica }: Running): Promise<void> {
  const { peers, core, options, signal } = replica;
  const channel = peers.get(core.leaderId)?.channel ?? peers.all().find((link) => link.channel)?.channel;
  if (!channel) throw new Error('no other manager answers');
  const client = channel.client(RaftMembershipDefinition);
  const call = { timeoutMs: JOIN_TIMEOUT_MS, signal };
  const { raftId } = await client.join({ addr: options.address }, call);
  if (raftId !== core.id) await client.leave({ node: { raftId, nodeId: options.nodeId, addr: '' } }, call);
}
