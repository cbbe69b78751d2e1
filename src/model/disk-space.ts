// When the disk of a node's Engine is short of room. The node says so in an engine label, as it does its capabilities.
import { own } from '../api/objects.js';
import type { Node } from '../api/swarmkit.js';

/** Its value says how much was free when the disk ran short. */
export const DISK_SHORT_LABEL = 'starling.disk-short';
/** A disk that was short needs this much more, so that it does not flap. */
const RECOVERY = 1.5;

export interface Space {
  readonly freeBytes: number;
  readonly totalBytes: number;
}

export const mebibytes = (bytes: number): string => `${Math.floor(bytes / 2 ** 20)} MiB`;

/** `leastBytes` replaces the default, which is 1 GiB or 5% of the disk, whichever is less. */
export function isShort({ freeBytes, totalBytes }: Space, wasShort: boolean, leastBytes?: number): boolean {
  return freeBytes < (leastBytes ?? Math.min(2 ** 30, totalBytes / 20)) * (wasShort ? RECOVERY : 1);
}

export function diskShortageOf(node: Node): string | undefined {
  return own(node.description?.engine?.labels, DISK_SHORT_LABEL);
}
