// What hosts ask and tell each other inside an overlay: JSON behind a MAC, under keys that only nodes hold.
import { createHmac, timingSafeEqual } from 'node:crypto';

/** At a node's own address, in the network's namespace. Neither is a port of the host. */
export const ANSWER_PORT = 4790;
export const PROBE_PORT = 4791;
/** In each list of an answer. */
export const MAX_LISTED = 256;
const MAC_BYTES = 16;
const MAX_BYTES = 32_768;

export interface Probe {
  readonly kind: 'probe';
  readonly from: string;
  readonly to: string;
  /** Random for each run of the prober. With `round`, it keeps an old answer from passing for a new one. */
  readonly run: string;
  readonly round: number;
}

/** What a host says of itself. Tasks that it does not name can take traffic. */
export interface HostStatus {
  /** Tasks that are stopping or have stopped. They never return. */
  readonly ended?: readonly string[];
  /** Tasks that the agent has taken out for now. */
  readonly out?: readonly string[];
  /** Tasks whose containers seem to have died. */
  readonly gone?: readonly string[];
  /** The host or its Engine is about to stop. */
  readonly leaving?: boolean;
  /** Its swarmd is down, or has no leader. */
  readonly unattended?: boolean;
  /** Nodes that have lately left a probe unanswered. Others probe those sooner, and judge for themselves. */
  readonly doubted?: readonly string[];
}

export interface Answer extends Omit<Probe, 'kind'> {
  readonly kind: 'answer';
  /** Rises when the status changes, which is told without waiting for the next probe. */
  readonly edition: number;
  readonly hostStatus: HostStatus;
}

const macOf = (key: Buffer, body: Buffer): Buffer =>
  createHmac('sha256', key).update(body).digest().subarray(0, MAC_BYTES);

export function seal(key: Buffer, message: Probe | Answer): Buffer {
  const body = Buffer.from(JSON.stringify(message));
  return Buffer.concat([macOf(key, body), body]);
}

/** Nothing is parsed before its MAC has been checked. */
export function unseal(keys: readonly Buffer[], bytes: Buffer): { key: Buffer; message: Probe | Answer } | undefined {
  if (bytes.length <= MAC_BYTES || bytes.length > MAX_BYTES) return undefined;
  const [mac, body] = [bytes.subarray(0, MAC_BYTES), bytes.subarray(MAC_BYTES)];
  const key = keys.find((each) => timingSafeEqual(macOf(each, body), mac));
  try {
    const message = key && (JSON.parse(body.toString()) as Probe | Answer);
    return key && message && isWhole(message) ? { key, message } : undefined;
  } catch {
    return undefined;
  }
}

function isWhole(message: Probe | Answer): boolean {
  const { from, to, run, round } = message;
  if (![from, to, run].every((text) => typeof text === 'string') || !Number.isSafeInteger(round)) return false;
  if (message.kind !== 'answer') return message.kind === 'probe';
  const { ended = [], out = [], gone = [], doubted = [] } = message.hostStatus;
  const isList = (list: unknown): boolean => Array.isArray(list) && list.length <= MAX_LISTED;
  return Number.isSafeInteger(message.edition) && [ended, out, gone, doubted].every(isList);
}
