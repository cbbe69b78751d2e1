// The format of keys.json. Certificates are in the clear, so that a locked node knows who it is.
import { createHash } from 'node:crypto';
import { ApiError, Code, failedPrecondition } from '../api/errors.js';
import type { DataKey } from '../api/replication.js';
import type { Random } from '../runtime/random.js';
import { seal, unseal } from './sealing.js';

const VERSION = 1;
const PURPOSE = 'starling key file 1';

export interface KeyState {
  /** The exact bytes that the cluster gave. */
  readonly root: Buffer;
  /** The leaf, then its intermediates. */
  readonly cert: Buffer;
  /** The cross-signed certificate of a root rotation, or empty. */
  readonly crossSigned: Buffer;
  readonly key: Buffer;
  readonly dataKeys: readonly DataKey[];
  /** The last request for a new data key that was carried out, by its version. */
  readonly dataKeyRequest: number;
  /** The Cluster object's version when it last changed something here. A replayed log must not undo that. */
  readonly clusterVersion: number;
  /** The first objects of a new cluster, as a StoreSnapshot, until they are committed. Otherwise empty. */
  readonly founding: Buffer;
  /** Never written: it seals the rest. */
  readonly unlockKey?: Buffer | undefined;
}

interface Secrets {
  key: string;
  dataKeys: { id: number; key: string }[];
  dataKeyRequest: number;
  clusterVersion: number;
  founding: string;
}

interface Contents {
  root: string;
  cert: string;
  /** The cross-signed certificate. */
  bridge: string;
  secrets?: Secrets;
  sealed?: string;
}

const checksumOf = (contents: Contents): string => createHash('sha256').update(JSON.stringify(contents)).digest('hex');

export function encodeKeyFile(random: Random, state: KeyState): Buffer {
  const secrets: Secrets = {
    key: state.key.toString('latin1'),
    dataKeys: state.dataKeys.map(({ id, key }) => ({ id, key: key.toString('base64') })),
    dataKeyRequest: state.dataKeyRequest,
    clusterVersion: state.clusterVersion,
    founding: state.founding.toString('base64'),
  };
  const contents: Contents = {
    root: state.root.toString('latin1'),
    cert: state.cert.toString('latin1'),
    bridge: state.crossSigned.toString('latin1'),
    ...(state.unlockKey
      ? { sealed: seal(random, state.unlockKey, PURPOSE, Buffer.from(JSON.stringify(secrets))).toString('base64') }
      : { secrets }),
  };
  return Buffer.from(`${JSON.stringify({ version: VERSION, checksum: checksumOf(contents), ...contents }, null, 2)}\n`);
}

export interface KeyFile {
  readonly cert: Buffer;
  readonly locked: boolean;
  open(unlockKey?: Buffer): KeyState;
}

function readContents(path: string, bytes: Buffer): Contents {
  const damaged = (cause: string): ApiError =>
    new ApiError(
      Code.DataLoss,
      `${path} is damaged (${cause}): put back a copy of it, or empty the state directory and join the cluster again`,
    );
  let parsed: Contents & { version?: unknown; checksum?: unknown };
  try {
    parsed = { ...JSON.parse(bytes.toString()) };
  } catch {
    // The parser's own message quotes the text, which holds keys.
    throw damaged('it is not JSON');
  }
  const { version, checksum, ...contents } = parsed;
  if (typeof version !== 'number') throw damaged('it has no version');
  if (version !== VERSION) {
    throw failedPrecondition(`${path} has format version ${version}, and this swarmd reads ${VERSION}: upgrade swarmd`);
  }
  if (checksum !== checksumOf(contents)) throw damaged('its checksum is wrong');
  return contents;
}

export function decodeKeyFile(path: string, bytes: Buffer): KeyFile {
  const { root, cert, bridge, secrets, sealed = '' } = readContents(path, bytes);
  const unsealed = (unlockKey: Buffer | undefined): Secrets => {
    const plain = unlockKey && unseal(unlockKey, PURPOSE, Buffer.from(sealed, 'base64'));
    if (plain) return JSON.parse(plain.toString());
    throw new ApiError(
      Code.Unauthenticated,
      'invalid key: it does not unlock this manager. If the key was rotated while this manager was down, give the one before',
    );
  };
  return {
    cert: Buffer.from(cert, 'latin1'),
    locked: !secrets,
    open(unlockKey) {
      const { key, dataKeys, founding, ...versions } = secrets ?? unsealed(unlockKey);
      return {
        ...versions,
        root: Buffer.from(root, 'latin1'),
        cert: Buffer.from(cert, 'latin1'),
        crossSigned: Buffer.from(bridge, 'latin1'),
        key: Buffer.from(key, 'latin1'),
        dataKeys: dataKeys.map(({ id, key }) => ({ id, key: Buffer.from(key, 'base64') })),
        founding: Buffer.from(founding, 'base64'),
        unlockKey: secrets ? undefined : unlockKey,
      };
    },
  };
}
