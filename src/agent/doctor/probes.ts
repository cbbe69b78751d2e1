// Carries out the leader's orders for `swarmctl doctor`. Between examinations nothing runs.
import { messageOf, unavailable } from '../../api/errors.js';
import { DoctorRelayDefinition, type ProbeOrder, ProbeReport } from '../../api/starling.js';
import type { Clock } from '../../runtime/clock.js';
import { CALL_TIMEOUT_MS, type SessionWork } from '../session/session.js';
import type { Machine } from './machine.js';

async function carryOut(
  machine: Machine,
  { look, send, expect, dataPathPort }: ProbeOrder,
): Promise<Partial<ProbeReport>> {
  if (look) {
    const [disks, uncappedLogs = [], managers, link] = await Promise.all([
      machine.disks(),
      machine.uncappedLogs?.(),
      Promise.all(look.managers.map(async (address) => ({ address, error: await machine.tryToConnect(address) }))),
      look.dataPathAddress ? machine.interfaceWith(look.dataPathAddress) : { interfaceName: '', mtu: 0 },
    ]);
    return { facts: { disks, uncappedLogs, managers, ...link } };
  }
  if (expect.length > 0) return { datagrams: await machine.arrived(expect, dataPathPort) };
  // One that cannot be sent, as when this host's own firewall refuses it, counts as lost.
  const sent = await Promise.allSettled(
    send.map(async (datagram) => ({ ...datagram, sourcePort: await machine.send(datagram, dataPathPort) })),
  );
  return { datagrams: sent.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : [])) };
}

export function answerProbes(clock: Clock, machine: Machine): SessionWork {
  return async ({ channel, signal }) => {
    const relay = channel.client(DoctorRelayDefinition);
    for await (const order of relay.listenProbes({}, { signal })) {
      const startedMs = clock.now();
      const result = await carryOut(machine, order).catch((error: unknown) => ({ error: messageOf(error) }));
      const report = ProbeReport.create({ ...result, id: order.id, startedMs, finishedMs: clock.now() });
      await relay.reportProbe(report, { signal, timeoutMs: CALL_TIMEOUT_MS });
    }
    throw unavailable('the manager ended the stream of probes');
  };
}
