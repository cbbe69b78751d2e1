// Records each change at the manager where it enters the cluster, which is the one that knows who asked.

import { type Call, type Caller, CONTROL_SOCKET, isClientId } from '../api/calls.js';
import { equal } from '../api/equal.js';
import { Code } from '../api/errors.js';
import { KINDS, type Kind, nameOf, type StoredObject } from '../api/objects.js';
import type { Membership } from '../api/replication.js';
import { rpcPolicy } from '../api/rpcs.js';
import { ExecCopy_Action, type ExecStart } from '../api/starling.js';
import { clientCertificateName } from '../ca/client-certificates.js';
import type { View } from '../model/view.js';
import { decodeRequest } from '../rpc/decoding.js';
import { asApiError, type Invoke, type Method } from '../rpc/local.js';
import type { AuditEntry } from './audit-log.js';
import { type Fields, isMessage, MAX_TEXT_LENGTH, text, valuesOf } from './audit-values.js';
import { shortName } from './permissions.js';

const MAX_PATHS = 20;
const MAX_DEPTH = 4;
const ID_FIELDS = KINDS.map((kind) => [kind, `${kind}Id`] as const);

export type AuditedCaller = Caller;

export interface AuditOptions {
  readonly log: { record(entry: AuditEntry): void };
  readonly view: View;
  readonly membership: Pick<Membership, 'members'>;
}

type Target = Pick<AuditEntry, 'id' | 'name' | 'changed' | 'values'>;

const decodeResponse = ({ responseType }: Method, bytes: unknown): unknown => responseType.decode(bytes as Buffer);

function changedPaths(before: unknown, after: unknown, path: readonly string[] = []): string[] {
  if (equal(before, after)) return [];
  if (!isMessage(before) || !isMessage(after) || path.length === MAX_DEPTH) return [text(path.join('.')) ?? 'spec'];
  return Object.keys({ ...before, ...after }).flatMap((key) => changedPaths(before[key], after[key], [...path, key]));
}

/** Tells a forwarded port and a copy from a command. */
function purposeOf({ connect, copy }: Partial<ExecStart>): Target {
  const purpose = connect
    ? `port-forward ${connect.port}`
    : copy && `cp ${ExecCopy_Action[copy.action]?.toLowerCase()} ${copy.path}`;
  return purpose ? { changed: [purpose.slice(0, MAX_TEXT_LENGTH)] } : {};
}

interface Subject extends Pick<Target, 'id' | 'name'> {
  readonly kind: Kind;
  readonly object: (StoredObject & Fields) | undefined;
}

/** The object that a message names or holds. */
function subjectOf(view: View, message: Fields): Subject | undefined {
  const keys = Object.keys(message);
  for (const [kind, idField] of ID_FIELDS) {
    // To look for a field that a message lacks is slow.
    if (!keys.includes(idField) && !keys.includes(kind)) continue;
    const id = text(message[idField]);
    const object = (id ? view.get(kind, id) : message[kind]) as Subject['object'];
    if (!id && !object) continue;
    const hostname = (object?.description as Fields | undefined)?.hostname;
    return { kind, object, id: id ?? object?.id, name: text((object && nameOf(object)) || hostname) };
  }
  return undefined;
}

const nameIn = (message: Fields): string | undefined =>
  text(message.name ?? nameOf(message as unknown as StoredObject));

function targetOf(view: View, message: Fields): Target {
  const subject = subjectOf(view, message);
  if (!subject && isMessage(message.start)) return { ...targetOf(view, message.start), ...purposeOf(message.start) };
  if (!subject) return { name: nameIn(message), values: valuesOf(message).values };
  const { kind, object, id, name } = subject;
  const asked = Object.entries({ rollback: message.rollback, ...(message.rotation as Fields) }).filter(
    ([, on]) => Number(on) > 0,
  );
  const paths = object && message.spec ? changedPaths(object.spec, message.spec) : [];
  const changed = [...asked.map(([name]) => name), ...paths].slice(0, MAX_PATHS);
  return { id, name, ...(changed.length > 0 && { changed }), ...valuesOf(message, kind, object?.spec) };
}

/** What a call has made, from its response. */
const madeIn = (view: View, response: Fields): Target => subjectOf(view, response) ?? { name: nameIn(response) };

export function actorOf({ actor, identity, address, forwardedBy }: AuditedCaller): string {
  if (actor) return actor;
  if (!identity) return `a joining node at ${address}`;
  return address === '' && forwardedBy === undefined
    ? CONTROL_SOCKET
    : `node ${identity.nodeId}${address && ` at ${address}`}`;
}

/**
 * `next` refuses a caller who has no right by throwing at once. That is not recorded, and nor is any failure of a
 * stranger's, or anyone could fill the log.
 */
export function audited({ log, view, membership }: AuditOptions, next: Invoke): Invoke {
  const recordedElsewhere = ({ forwardedBy }: Caller): boolean =>
    forwardedBy !== undefined &&
    membership.members().some(({ nodeId, implementation }) => nodeId === forwardedBy && implementation === 'starling');

  function describe(method: Method, message: unknown, decode = decodeRequest, read = targetOf): Target {
    try {
      return read(view, (method.raw ? decode(method, message) : message) as Fields);
    } catch {
      return {};
    }
  }

  function named(call: Call): Call {
    const { identity, address, actor } = call.caller;
    if (actor || !identity || !isClientId(identity.nodeId)) return call;
    const name = clientCertificateName(view, identity.nodeId) ?? identity.nodeId;
    return { caller: { ...call.caller, actor: `certificate ${name} from ${address}` }, signal: call.signal };
  }

  return (method, input, unnamed) => {
    const call = named(unnamed);
    const action = shortName(method.path);
    if (!rpcPolicy(method.path).audited || recordedElsewhere(call.caller)) return next(method, input, call);
    const record = ({ id, name, changed, values }: Target, outcome: string): void =>
      log.record({ actor: actorOf(call.caller), action, id, name, changed, values, outcome });

    async function* recordingFirst(requests: AsyncIterable<unknown>): AsyncGenerator<unknown> {
      let first = true;
      for await (const request of requests) {
        if (first) record(describe(method, request), 'started');
        first = false;
        yield request;
      }
    }

    if (method.requestStream) return next(method, recordingFirst(input as AsyncIterable<unknown>), call);
    const output = next(method, input, call);
    const target = describe(method, input);
    if (method.responseStream) {
      record(target, 'started');
      return output;
    }
    return Promise.resolve(output).then(
      (response) => {
        const made = target.id ? target : describe(method, response, decodeResponse, madeIn);
        record({ id: made.id, name: target.name ?? made.name, changed: target.changed, values: target.values }, 'ok');
        return response;
      },
      (error) => {
        if (call.caller.identity) record(target, Code[asApiError(error).code] ?? 'Unknown');
        throw error;
      },
    );
  };
}
