// The payload of a log entry: an InternalRaftRequest, exactly as a stock manager writes and reads it.
import { CODECS, KINDS, type Kind, type StoredObject } from '../api/objects.js';
import { InternalRaftRequest, StoreActionKind } from '../api/swarmkit.js';
import { BinaryWriter, type Codec } from '../api/wire.js';

export interface Action {
  readonly verb: StoreActionKind;
  readonly kind: Kind;
  /** In a removal, the object as it last was. */
  readonly object: StoredObject;
}

export const {
  STORE_ACTION_CREATE: CREATE,
  STORE_ACTION_UPDATE: UPDATE,
  STORE_ACTION_REMOVE: REMOVE,
} = StoreActionKind;

/** The field numbers in StoreAction. */
const FIELDS: Readonly<Record<Kind, number>> = {
  node: 2,
  service: 3,
  task: 4,
  network: 5,
  cluster: 6,
  secret: 7,
  resource: 8,
  extension: 9,
  config: 10,
  volume: 11,
};

/** Appends an object as the message field with that number. */
export function writeObject(writer: BinaryWriter, field: number, kind: Kind, object: StoredObject): BinaryWriter {
  return (CODECS[kind] as Codec<StoredObject>).encode(object, writer.uint32((field << 3) | 2).fork()).join();
}

/** Appends one `action` field of an InternalRaftRequest. An entry is its heading followed by these. */
export function writeAction(writer: BinaryWriter, { verb, kind, object }: Action): void {
  writeObject(writer.uint32(18).fork().uint32(8).int32(verb), FIELDS[kind], kind, object).join();
}

/** Changes the verb of the action that starts there. It follows the field's tag, its length and its own tag. */
export function setVerb(bytes: Buffer, start: number, verb: StoreActionKind): void {
  let position = start + 1;
  while ((bytes[position] as number) > 0x7f) position++;
  bytes[position + 2] = verb;
}

/** A stock manager matches IDs against its own proposals, which are far larger numbers than any index. */
export function entryHeading(index: number): Buffer {
  return new BinaryWriter(16).uint32(8).uint64(index).finish();
}

/** Undefined if an action is of a kind that we do not know. */
export function decodeEntry(data: Buffer): Action[] | undefined {
  const actions: Action[] = [];
  for (const action of InternalRaftRequest.decode(data).action) {
    const kind = KINDS.find((candidate) => action[candidate] !== undefined);
    if (!kind || ![CREATE, UPDATE, REMOVE].includes(action.action)) return undefined;
    actions.push({ verb: action.action, kind, object: action[kind] as StoredObject });
  }
  return actions;
}
