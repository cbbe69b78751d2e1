// The WireGuard device that carries encrypted networks.
//
// It is made on the host, where its socket stays, and moved to a namespace that has no other way out. The VXLAN
// devices of encrypted networks send from there, so no fault of routing can make them send in the clear. Inside, a
// node goes by its data path address, so the tunnel needs no addresses of its own.
import { createPrivateKey, createPublicKey, randomBytes } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { joinHostPort } from '../../../model/address.js';
import { familyOf } from '../../../model/ip.js';
import { Commands, onHost } from './commands.js';
import type { LocalPath } from './data-path.js';
import { namespaceIdentity } from './devices.js';
import { NAMESPACE_FOLDER, TUNNEL, userspaceSocket } from './names.js';
import { isInstalled } from './requirements.js';

const KEEPALIVE_S = 25;
const PKCS8_X25519 = Buffer.from('302e020100300506032b656e04220420', 'hex');
const PATH = `${NAMESPACE_FOLDER}/${TUNNEL.namespace}`;
const inside = new Commands(PATH);

export interface KeyPair {
  readonly secret: string;
  readonly key: string;
}

export interface Peer {
  readonly key: string;
  readonly address: string;
  /** It may shake hands, but carries no traffic. */
  readonly idle?: boolean;
}

export interface KnownPeer {
  readonly key: string;
  readonly endpoint: string;
  /** In milliseconds since 1970, rounded down to a second. Zero if there has been none. */
  readonly handshakeAt: number;
}

interface Settings {
  readonly secret: string;
  readonly peers: readonly Peer[];
  readonly listenPort: number;
  readonly peerPort: number;
}

export function keyPair(secret = randomBytes(32).toString('base64')): KeyPair {
  const der = Buffer.concat([PKCS8_X25519, Buffer.from(secret, 'base64')]);
  const spki = createPublicKey(createPrivateKey({ key: der, format: 'der', type: 'pkcs8' }));
  return { secret, key: spki.export({ format: 'der', type: 'spki' }).subarray(-32).toString('base64') };
}

export async function hasWireGuard(): Promise<boolean> {
  if (!(await isInstalled('wg'))) return false;
  if (await isInstalled('wireguard-go')) return true;
  return onHost.run(['unshare', '--net', 'ip', 'link', 'add', 'trial', 'type', 'wireguard']).then(
    () => true,
    () => false,
  );
}

const show = async (what: string): Promise<string> => (await inside.run(['wg', 'show', TUNNEL.device, what])).trim();

export const hasNamespace = async (): Promise<boolean> => (await namespaceIdentity(PATH)) !== undefined;

/** Undefined if there is no device. */
export async function readDevice(): Promise<{ readonly port: number; readonly keys?: KeyPair } | undefined> {
  if (!(await hasNamespace())) return undefined;
  try {
    const [port, secret] = await Promise.all([show('listen-port'), show('private-key')]);
    return { port: Number(port), ...(secret !== '(none)' && { keys: keyPair(secret) }) };
  } catch {
    return undefined;
  }
}

async function deleteDevice(): Promise<void> {
  for (const place of [inside, onHost]) await place.batch('ip', [`link del ${TUNNEL.device}`]).catch(() => {});
  await rm(userspaceSocket(TUNNEL.device), { force: true });
}

/** Makes what is missing. Returns the port on which the device listens. */
export async function ensureDevice({ address, mtu }: LocalPath): Promise<number> {
  const { device, namespace } = TUNNEL;
  const setMtu = `link set ${device} mtu ${Math.min(mtu, 65_000) - TUNNEL.overhead}`;
  if (!(await hasNamespace())) {
    await removeDevice();
    await onHost.run(['ip', 'netns', 'add', namespace]);
  }
  if (!(await readDevice())) {
    await deleteDevice();
    await onHost.batch('ip', [`link add ${device} type wireguard`]).catch(() => onHost.run(['wireguard-go', device]));
    await onHost.batch('ip', [setMtu]);
    await onHost.batch('ip', [`link set ${device} netns ${namespace}`]);
  }
  const links = await inside.json<{ addr_info: { local?: string }[] }>('ip', 'address', 'show', 'dev', device);
  const six = familyOf(address) === 6;
  const has = links.some((link) => link.addr_info.some(({ local }) => local === address));
  await inside.batch('ip', [
    `${setMtu} up`,
    ...(has ? [] : [`address flush dev ${device}`, `address add ${address} dev ${device} ${six ? 'nodad' : ''}`]),
    `route replace ${six ? '::/0' : '0.0.0.0/0'} dev ${device}`,
  ]);
  const port = (await readDevice())?.port;
  if (!port) throw new Error('the WireGuard device is not listening yet');
  return port;
}

export async function removeDevice(): Promise<void> {
  await deleteDevice();
  await onHost.run(['ip', 'netns', 'del', TUNNEL.namespace]).catch(() => {});
}

/**
 * Sessions with unchanged peers go on. A keepalive that is switched on starts a handshake at once, so whichever end
 * hears of a new key last opens the session, and neither waits for WireGuard's retry.
 */
export async function configure({ secret, peers, listenPort, peerPort }: Settings, rekey: boolean): Promise<void> {
  for (const keepalive of rekey ? ['off', KEEPALIVE_S] : [KEEPALIVE_S]) {
    const sections = peers.map(({ key, address, idle }) =>
      [
        '[Peer]',
        `PublicKey = ${key}`,
        ...(idle ? [] : [`AllowedIPs = ${address}`]),
        `Endpoint = ${joinHostPort(address, peerPort)}`,
        `PersistentKeepalive = ${keepalive}`,
      ].join('\n'),
    );
    const text = ['[Interface]', `PrivateKey = ${secret}`, `ListenPort = ${listenPort}`, ...sections, ''].join('\n');
    // The key must be in no file and no argument. Node gives a child a socket, which wg cannot open: cat makes a pipe.
    await inside.run(['sh', '-c', `cat | wg syncconf ${TUNNEL.device} /dev/stdin`], text);
  }
}

export async function knownPeers(): Promise<KnownPeer[]> {
  // The first line is the device's own.
  const rows = (await show('dump'))
    .split('\n')
    .slice(1)
    .map((line) => line.split('\t'));
  return rows.map(([key = '', , endpoint = '', , seconds]) => ({ key, endpoint, handshakeAt: Number(seconds) * 1000 }));
}

/** By each peer's key. */
export async function lastHandshakes(): Promise<Map<string, number>> {
  return new Map((await knownPeers()).map(({ key, handshakeAt }) => [key, handshakeAt]));
}
