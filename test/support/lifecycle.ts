// What tests of a cluster's keys and roles look at, on real daemons.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { RaftMemberStatus_Reachability } from '../../src/api/swarmkit.js';
import { identityOf, parseCertificates } from '../../src/ca/certificate.js';
import { systemDisk } from '../../src/runtime/disk.js';
import { systemRuntime } from '../../src/runtime/runtime.js';
import { recordingLogger } from './runtime.js';
import { eventually } from './wait.js';

export const placeAt = (folder) => ({ runtime: systemRuntime(recordingLogger()), disk: systemDisk, folder });

/** The part of a daemon's key file that is never sealed. */
export function certificatesOf(daemon) {
  const { root, cert } = JSON.parse(readFileSync(join(daemon.stateDir, 'keys', 'keys.json'), 'utf8'));
  const [leaf] = parseCertificates(Buffer.from(cert));
  return { root, leaf, ...identityOf(leaf) };
}

export const idOf = (daemon) => certificatesOf(daemon).nodeId;

/** Waits until exactly these nodes are in the quorum and in reach, and gives their Node objects. */
export function quorumIs(control, ids) {
  return eventually(async () => {
    const members = (await control.listNodes({}, { timeoutMs: 5000 })).nodes.filter((node) => node.managerStatus);
    const reachable = members.every(
      (node) => node.managerStatus.reachability === RaftMemberStatus_Reachability.REACHABLE,
    );
    return reachable && String(members.map(({ id }) => id).sort()) === String(ids.toSorted()) && members;
  });
}

/** The files under `dir` that hold the text, as it is, in base64 or in hex. */
export function filesHolding(dir, text) {
  const bytes = Buffer.from(text);
  const forms = [bytes, bytes.toString('base64').slice(0, -4), bytes.toString('hex')];
  return readdirSync(dir, { recursive: true }).filter((name) => {
    const path = join(dir, name);
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return false;
    const contents = readFileSync(path);
    return forms.some((form) => contents.includes(form));
  });
}
