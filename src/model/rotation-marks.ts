// What rotation notes on a secret or a config. The notes are index entries, which Docker's API neither shows nor sets.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { annotationsOf, nameOf, type StoredObject } from '../api/objects.js';
import { Annotations, type Config, type IndexEntry, type Secret } from '../api/swarmkit.js';
import type { View } from './view.js';

export type File = Secret | Config;

/** On a value that was replaced: the name that it had. */
const REPLACED = 'starling.v1.replaced';
/** On the current value: `SALT:HMAC` of each value before it. */
const EARLIER = 'starling.v1.earlier';
/** The first value is always kept too, since a stack file is most likely to hold that one. */
const MAX_EARLIER = 32;

export const isMark = ({ key }: IndexEntry): boolean => key.startsWith('starling.');

function marksOf(object: StoredObject, wanted: string): string[] {
  return (annotationsOf(object)?.indices ?? []).filter(({ key }) => key === wanted).map(({ val }) => val);
}

function annotated<T extends File>(file: T, change: (annotations: Annotations) => Partial<Annotations>): T {
  const annotations = file.spec?.annotations ?? Annotations.create();
  return { ...file, spec: { ...file.spec, annotations: { ...annotations, ...change(annotations) } } };
}

export function isReplaced(file: File): boolean {
  return marksOf(file, REPLACED).length > 0;
}

/** The name by which specs refer to it. */
export function publicNameOf(object: StoredObject): string {
  return marksOf(object, REPLACED)[0] ?? nameOf(object);
}

export function replacedValuesOf(view: View, kind: 'secret' | 'config', name: string): File[] {
  return view.all(kind).filter((file) => marksOf(file, REPLACED)[0]?.toLowerCase() === name.toLowerCase());
}

export function earlierValuesOf(view: View, kind: 'secret' | 'config', file: File): File[] {
  return isReplaced(file) || marksOf(file, EARLIER).length === 0 ? [] : replacedValuesOf(view, kind, nameOf(file));
}

/** It gives up its name, and stays for the tasks that still have it and for a rollback. */
export function asReplaced<T extends File>(file: T): T {
  return annotated(file, ({ name, indices }) => ({
    name: `${name.slice(0, 38)}.${file.id}`,
    indices: [...indices, { key: REPLACED, val: name }],
  }));
}

export function successorOf<T extends File>(file: T, id: string, data: Buffer): T {
  const earlier = [...marksOf(file, EARLIER), `${file.id}:${digest(file.id, file.spec?.data).toString('base64')}`];
  if (earlier.length > MAX_EARLIER) earlier.splice(1, 1);
  return annotated({ ...file, id, spec: { ...file.spec, data } }, ({ indices }) => ({
    name: publicNameOf(file),
    indices: [...indices.filter((entry) => !isMark(entry)), ...earlier.map((val) => ({ key: EARLIER, val }))],
  }));
}

export function hadValue(file: File, data: Buffer): boolean {
  return marksOf(file, EARLIER).some((mark) => {
    const [salt = '', hash = ''] = mark.split(':');
    return sameBytes(digest(salt, data), Buffer.from(hash, 'base64'));
  });
}

/** A hash would let its reader test guesses at an earlier value. */
export function withoutMarks<T extends File>(file: T): T {
  if (!file.spec?.annotations?.indices.some(isMark)) return file;
  return annotated(file, ({ indices }) => ({
    name: publicNameOf(file),
    indices: indices.filter((entry) => !isMark(entry)),
  }));
}

export function sameBytes(a: Buffer, b: Buffer): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}

function digest(salt: string, data: Buffer = Buffer.alloc(0)): Buffer {
  return createHmac('sha256', salt).update(data).digest();
}
