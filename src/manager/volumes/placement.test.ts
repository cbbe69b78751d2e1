import { beforeEach, expect, test } from 'vitest';
import {
  Mount_Type,
  Node,
  NodeStatus_State,
  VolumeAccessMode_Scope as Scope,
  VolumeAccessMode_Sharing as Sharing,
  VolumePublishStatus_State as State,
  Task,
  TaskSpec,
  TaskState,
  Volume,
} from '../../api/swarmkit.js';
import { Tables } from '../../model/tables.js';
import { chooseVolumes } from './placement.js';
import { nextPublications } from './publications.js';

let view;
beforeEach(() => {
  view = new Tables();
  for (const [id, zone] of Object.entries({ a: 'east', b: 'west' })) {
    const csiInfo = [
      {
        pluginName: 'disk:latest',
        nodeId: `csi-${id}`,
        maxVolumesPerNode: 2,
        accessibleTopology: { segments: { zone } },
      },
    ];
    view.put('node', id, Node.fromPartial({ id, description: { csiInfo } }));
  }
  view.put('node', 'bare', Node.fromPartial({ id: 'bare' }));
});

function volume(id, { scope, sharing = Sharing.ALL, spec, ...rest } = {}) {
  const whole = {
    annotations: { name: id },
    driver: { name: 'disk' },
    group: 'g',
    accessMode: { scope, sharing },
    ...spec,
  };
  view.put('volume', id, Volume.fromPartial({ id, spec: whole, volumeInfo: {}, ...rest }));
}

/** Assigns a task if it can. Gives its volumes, or the reason. */
function place(nodeId, sources, readonly = false) {
  const mounts = sources
    .split(' ')
    .map((source, i) => ({ type: Mount_Type.CLUSTER, source, target: `/${i}`, readonly }));
  const spec = TaskSpec.fromPartial({ container: { mounts } });
  const volumes = chooseVolumes(view, spec, view.get('node', nodeId));
  if (typeof volumes === 'string') return volumes;
  const id = `t${view.count('task')}`;
  view.put('task', id, Task.fromPartial({ id, nodeId, spec, volumes }));
  return volumes.map((each) => each.id).join(' ');
}

const end = (id) => view.put('task', id, { ...view.get('task', id), status: { state: TaskState.ORPHANED } });

test.each([
  [Scope.SINGLE_NODE, Sharing.NONE, 'is in use by another task', 'is in use by another task'],
  [Scope.SINGLE_NODE, Sharing.ALL, undefined, 'is in use on another node'],
  [Scope.MULTI_NODE, Sharing.ONE_WRITER, 'has a writer already', 'has a writer already'],
  [Scope.MULTI_NODE, Sharing.ALL, undefined, undefined],
])('a second writer, with scope %i and sharing %i', (scope, sharing, beside, elsewhere) => {
  volume('v', { scope, sharing });
  expect([place('a', 'v'), place('a', 'v'), place('b', 'v')]).toEqual(
    [undefined, beside, elsewhere].map((reason) => (reason ? `volume v ${reason}` : 'v')),
  );
});

test('readers share with a writer, and a read-only volume takes only readers', () => {
  volume('v', { scope: Scope.MULTI_NODE, sharing: Sharing.ONE_WRITER });
  volume('r', { sharing: Sharing.READ_ONLY });
  expect([place('b', 'v', true), place('a', 'v'), place('b', 'v', true), place('a', 'r', true)]).toEqual([
    'v',
    'v',
    'v',
    'r',
  ]);
  expect(place('a', 'r')).toContain('is read-only');
});

test.each([
  [{ volumeInfo: undefined }, 'a', 'is not created yet: waiting for plugin "disk"'],
  [{ pendingDelete: true }, 'a', 'is being removed'],
  [{ spec: { availability: 1 } }, 'a', 'is paused'],
  [{ spec: { availability: 2 } }, 'a', 'is drained'],
  [{}, 'bare', 'needs the missing plugin "disk"'],
  [
    { volumeInfo: { accessibleTopology: [{ segments: { zone: 'east' } }] } },
    'b',
    'is outside the topology of the node',
  ],
  [{ publishStatus: [{ nodeId: 'a', state: State.PENDING_UNPUBLISH }] }, 'a', 'is still being released by the node'],
  [{ publishStatus: [{ nodeId: 'a', state: State.PENDING_UNPUBLISH }] }, 'b', 'is still published on node a'],
])('reason %#', (fields, nodeId, reason) => {
  volume('v', fields);
  expect(place(nodeId, 'v')).toBe(`volume v ${reason}`);
});

test("a group hands out each free volume, within the plugin's limit for a node", () => {
  for (const id of ['v1', 'v2', 'v3']) volume(id, { sharing: Sharing.NONE });
  expect(place('a', 'group:g group:g')).toBe('v1 v2');
  expect(place('a', 'v3')).toContain('would pass the 2');
  expect(place('b', 'group:g')).toBe('v3');
  expect(place('b', 'group:g')).toContain('no volume of group g is free');
  expect(place('b', 'v4')).toBe('volume v4 does not exist');
});

test('a writer that was given up for lost keeps other writers out until its node is let go', () => {
  const fields = { scope: Scope.MULTI_NODE, sharing: Sharing.ONE_WRITER };
  volume('v', { ...fields, publishStatus: [{ nodeId: 'a', state: State.PUBLISHED }] });
  place('a', 'v');
  view.put('node', 'a', { ...view.get('node', 'a'), status: { state: NodeStatus_State.DOWN } });
  end('t0');
  expect(place('b', 'v')).toContain('is still published on node a');
  const states = () => nextPublications(view, view.get('volume', 'v')).map(({ state }) => state);
  expect(states()).toEqual([State.PENDING_NODE_UNPUBLISH]);
  view.put('node', 'a', undefined);
  expect(states()).toEqual([State.PENDING_UNPUBLISH]);
});

test('an exclusive volume gets no second entry, even for a task that another scheduler placed', () => {
  volume('v', { publishStatus: [{ nodeId: 'a', state: State.PENDING_UNPUBLISH }] });
  view.put('task', 't', Task.fromPartial({ id: 't', nodeId: 'b', volumes: [{ id: 'v' }] }));
  expect(nextPublications(view, view.get('volume', 'v')).map(({ nodeId }) => nodeId)).toEqual(['a']);
});
