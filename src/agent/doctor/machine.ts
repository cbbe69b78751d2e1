// What an examination needs of the real machine.
import { execFile } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { statfs } from 'node:fs/promises';
import { connect } from 'node:net';
import { networkInterfaces } from 'node:os';
import { promisify } from 'node:util';
import { errnoOf, messageOf } from '../../api/errors.js';
import type { HostFacts_Disk, HostFacts_Log, ProbeDatagram } from '../../api/starling.js';
import type { Engine } from '../../engine/client.js';
import { splitHostPort } from '../../model/address.js';
import { familyOf, parseIp } from '../../model/ip.js';
import { uncappedLogs } from './container-logs.js';

export interface Machine {
  disks(): Promise<HostFacts_Disk[]>;
  uncappedLogs?(): Promise<HostFacts_Log[]>;
  /** Why a TCP connection fails, or the empty string. */
  tryToConnect(address: string): Promise<string>;
  interfaceWith(address: string): Promise<{ interfaceName: string; mtu: number }>;
  /** Gives the source port. */
  send(datagram: ProbeDatagram, port: number): Promise<number>;
  /** The datagrams that got past this host's firewall to a UDP port. */
  arrived(expected: readonly ProbeDatagram[], port: number): Promise<ProbeDatagram[]>;
}

const TIMEOUT_MS = 2000;

async function output(program: string, ...args: string[]): Promise<string> {
  try {
    return (await promisify(execFile)(program, args, { timeout: 2 * TIMEOUT_MS, maxBuffer: 64 * 1024 * 1024 })).stdout;
  } catch (error) {
    const said = (error as { stderr?: string }).stderr?.trim().split('\n')[0];
    throw new Error(
      errnoOf(error) === 'ENOENT' ? `${program} is not installed` : `${program} failed: ${said || messageOf(error)}`,
    );
  }
}

const isSameIp = (a: string, b: string): boolean => parseIp(a)?.value === parseIp(b)?.value;

export function systemMachine(stateDirectory: string, engine?: Engine): Machine {
  return {
    async disks() {
      const info = await engine
        ?.json<{ DockerRootDir?: string }>('GET', '/info', { timeoutMs: TIMEOUT_MS })
        .catch(() => undefined);
      const found = await Promise.allSettled(
        [stateDirectory, info?.DockerRootDir ?? []].flat().map(async (path) => {
          const { bavail, blocks, bsize } = await statfs(path);
          return { path, freeBytes: bavail * bsize, totalBytes: blocks * bsize };
        }),
      );
      return found.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
    },

    uncappedLogs: async () => (engine ? uncappedLogs(engine) : []),

    async tryToConnect(address) {
      const socket = connect(splitHostPort(address));
      try {
        await once(socket, 'connect', { signal: AbortSignal.timeout(TIMEOUT_MS) });
        return '';
      } catch (error) {
        return errnoOf(error) === 'ABORT_ERR' ? 'no answer' : (errnoOf(error) ?? messageOf(error));
      } finally {
        socket.destroy();
      }
    },

    async interfaceWith(address) {
      const [name = ''] =
        Object.entries(networkInterfaces()).find(([, all]) => all?.some((each) => isSameIp(each.address, address))) ??
        [];
      // /sys shows the network namespace in which it was mounted, which need not be ours.
      const link = name && (await output('ip', '-o', 'link', 'show', 'dev', name.replace(/:.*/, '')).catch(() => ''));
      return { interfaceName: name, mtu: Number(/ mtu (\d+)/.exec(link)?.[1] ?? 0) };
    },

    async send({ from, to, size }, port) {
      const isIpv4 = familyOf(to) === 4;
      const socket = createSocket(isIpv4 ? 'udp4' : 'udp6');
      try {
        await once(socket.bind(0, from), 'listening');
        // Zeros are no valid VXLAN header, so the kernel that has the port drops them.
        const payload = Buffer.alloc(Math.max(8, Math.min(size, 65_535) - (isIpv4 ? 28 : 48)));
        await new Promise<void>((resolve, reject) =>
          socket.send(payload, port, to, (error) => (error ? reject(error) : resolve())),
        );
        return socket.address().port;
      } finally {
        socket.close();
      }
    },

    // The kernel owns the port, so no socket of ours can listen there. But it tracks a flow only once the firewall has let it in.
    async arrived(expected, port) {
      const family = `ipv${familyOf(expected[0]?.to ?? '')}`;
      const flows = await output(
        'conntrack',
        '--dump',
        '--family',
        family,
        '--proto',
        'udp',
        '--orig-port-dst',
        String(port),
      );
      const seen = [...flows.matchAll(/^.*? src=(\S+) dst=\S+ sport=(\d+)/gm)];
      return expected.filter(({ from, sourcePort }) =>
        seen.some(([, source = '', sport]) => Number(sport) === sourcePort && isSameIp(source, from)),
      );
    },
  };
}
