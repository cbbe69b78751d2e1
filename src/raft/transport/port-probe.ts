import { connect } from 'node:net';
import { splitHostPort } from '../../model/address.js';

const TIMEOUT_MS = 400;

/** The real network's PortProbe. */
export function probeTcpPort(address: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ ...splitHostPort(address), timeout: TIMEOUT_MS });
    const answer = (accepted: boolean) => (): void => {
      socket.destroy();
      resolve(accepted);
    };
    socket.on('connect', answer(true)).on('error', answer(false)).on('timeout', answer(false));
  });
}
