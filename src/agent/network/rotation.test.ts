import { expect, test } from 'vitest';
import { OverlayView } from './directory.js';
import { nameRecords } from './dns/records.js';
import { isUnattended, judge } from './rotation.js';

const peer = (hostStatus = {}, silent = false) => ({ hostStatus, silent, ended: new Set(hostStatus.ended) });

/** Each node has one task of its own name. */
function viewOf(...ids) {
  const view = new OverlayView({});
  view.services.set('web', { id: 'web', names: ['web'], virtualIps: [] });
  for (const id of ids) {
    view.members.set(id, { id });
    view.setTask(id, { id, nodeId: id, serviceId: 'web', serving: true, names: [], addresses: [id] });
  }
  return view;
}

test.each([
  ['a silent peer is passed over', { a: peer(), b: peer({}, true) }, ['a']],
  ['a peer that has never answered keeps its share', { a: peer(), b: undefined }, ['a', 'b']],
  ['unless it is called silent', { a: peer(), b: { silent: true, ended: new Set() } }, ['a']],
  ['a host that is cut off keeps every backend', { a: peer({}, true), b: peer({}, true) }, ['a', 'b']],
  ['a leaving host is better than a silent one', { a: peer({ leaving: true }), b: peer({}, true) }, ['a']],
  ['a leaving host yields to any other', { a: peer({ leaving: true }), b: peer() }, ['b']],
  ['a silent host is better than a dead container', { a: peer({ gone: ['a'] }), b: peer({}, true) }, ['b']],
  ['a container that only seems dead is the last resort', { a: peer({ gone: ['a'] }) }, ['a']],
  ["only a host's own word empties a rotation", { a: peer({ ended: ['a'] }), b: peer({ out: ['b'] }) }, []],
])('%s', (_, peers, wanted) => {
  const view = viewOf(...Object.keys(peers));
  judge(view, ['web'], (id) => peers[id]);
  expect(view.rotationOf('web').map(({ id }) => id)).toEqual(wanted);
  const named = nameRecords(view, [], view.tasks.keys()).filter(([, { names }]) => names.includes('tasks.web'));
  expect(named.map(([id]) => id)).toEqual(wanted);
});

test('a task that was passed over returns when the better one goes', () => {
  const view = viewOf('a', 'b');
  const of = (id) => peer({}, id === 'b');
  expect(judge(view, ['web'], of)).toMatchObject({ tasks: new Set(['b']), departed: ['b'] });
  view.setTask('a', undefined);
  expect(judge(view, ['web'], of).tasks).toEqual(new Set(['b']));
  expect(view.rotationOf('web').length).toBe(1);
});

test('a node whose containers have all died is not reported as reached', () => {
  const tasks = () => viewOf('a').tasksOf('a');
  expect(isUnattended(peer({ unattended: true }), tasks)).toBe(true);
  expect(isUnattended(peer({ unattended: true, gone: ['a'] }), tasks)).toBe(false);
  expect(isUnattended(peer({ unattended: true }, true), tasks)).toBe(false);
});
