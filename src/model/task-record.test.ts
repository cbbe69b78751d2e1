import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Task } from '../api/swarmkit.js';
import { attemptOf, waitOf } from './restarts.js';
import { recordOf, withRecord } from './task-record.js';

const stored = JSON.parse(readFileSync(new URL('fixtures/note-v1.json', import.meta.url), 'utf8'));
const task = Task.fromPartial({ annotations: { indices: [{ key: 'other', val: 'kept' }, stored] } });

test('a stored note of version 1 is read', () => {
  expect([attemptOf([task], task), waitOf([task], task), recordOf(task).failure.task]).toEqual([2, 5000, 't1']);
});

test("a change keeps the rest of the note, and others' entries", () => {
  const changed = withRecord(task, { startedAt: 1, wait: undefined });
  expect(recordOf(changed)).toEqual({ ...recordOf(task), startedAt: 1, wait: undefined });
  expect(changed.annotations.indices[0]).toMatchObject({ key: 'other', val: 'kept' });
});
