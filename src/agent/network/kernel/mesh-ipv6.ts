// How IPv6 clients reach the mesh on this host: routed to the tasks, or through the relay.
import { messageOf } from '../../../api/errors.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { RelayControl } from '../relay/control.js';
import { readSmallFile } from '../small-files.js';
import { onHost } from './commands.js';
import { isOnHost } from './devices.js';
import { MESH_LINK } from './names.js';

export interface Ipv6Entry {
  /** Clients are routed, and keep their addresses. Link-local ones cannot be, and take the relay all the same. */
  readonly routed: boolean;
  /** The relay's ports, by published ports such as `80/tcp`. */
  readonly relayed: Readonly<Record<string, number>>;
}

export class MeshIpv6 {
  readonly #relay: RelayControl;
  #complaint = '';

  constructor(
    private readonly runtime: Runtime,
    signal: AbortSignal,
    onChange: () => void,
  ) {
    this.#relay = new RelayControl(signal, onChange);
  }

  /**
   * Undefined on a host with no IPv6 address, where nothing runs for it. It never rejects, since IPv4 must not
   * suffer. Forwarding is left to the administrator: switching it on makes a host ignore its router's announcements.
   */
  async open(ports: readonly string[], tasksHaveIpv6: boolean): Promise<Ipv6Entry | undefined> {
    const { outer, outerAddress6, prefix6 } = MESH_LINK;
    try {
      const rows =
        ports.length > 0
          ? readSmallFile('/proc/net/if_inet6')
              .split('\n')
              .map((row) => row.split(/\s+/))
          : [];
      const global = rows.flatMap(([, , , scope, , device]) => (scope === '00' && device ? device : []));
      const reachable = global.some((device) => device !== outer) && isOnHost(outer);
      if (!reachable) return void (await this.#relay.serve([]));
      if (!global.includes(outer)) {
        // As a deprecated address, it is never the source of the host's own connections.
        await onHost.batch('ip', [`address replace ${outerAddress6}/${prefix6} dev ${outer} nodad preferred_lft 0`]);
      }
      const routed = tasksHaveIpv6 && readSmallFile('/proc/sys/net/ipv6/conf/all/forwarding').trim() === '1';
      return { routed, relayed: await this.#relay.serve(ports) };
    } catch (error) {
      const complaint = `published ports do not answer on IPv6: ${messageOf(error)}`;
      if (complaint !== this.#complaint) this.runtime.log.warn(complaint);
      this.#complaint = complaint;
      return undefined;
    }
  }
}
