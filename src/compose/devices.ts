// `gpus` and `deploy.resources.reservations.devices`, which become generic resources.
import { ResourceRequirements, Resources } from '../api/swarmkit.js';
import { kindOfDevice, readDeviceChoice } from '../model/devices.js';
import { kindOf } from '../model/generic-resources.js';
import { labelFor } from '../model/labels.js';
import { integer, oneOf } from './notation/values.js';
import type { Draft } from './reading.js';
import { skip, type Value } from './value.js';

/** These pick the parts of NVIDIA's driver to mount. A CDI spec brings them all. */
const OF_A_GPU = ['gpu', 'nvidia', 'compute', 'compat32', 'graphics', 'utility', 'video', 'display'];

function reserve({ task, labels }: Draft, kind: string, count: number, choice?: string): void {
  task.resources ??= ResourceRequirements.create();
  task.resources.reservations ??= Resources.create();
  const { generic } = task.resources.reservations;
  const label = labelFor('reserveDevices');
  const chosen = labels[label]?.split(',') ?? [];
  if (choice && chosen.includes(choice)) return;
  if (choice) labels[label] = [...chosen, choice].join(',');
  const earlier = generic.find((resource) => kindOf(resource) === kind)?.discreteResourceSpec;
  if (earlier) earlier.value += count;
  else if (count > 0) generic.push({ discreteResourceSpec: { kind, value: count } });
}

function kindWanted(request: Value, implied: string | undefined): string {
  const capabilities = request.get('capabilities')?.texts() ?? [];
  if (capabilities.some((name) => OF_A_GPU.includes(name))) return 'gpu';
  return capabilities[0] ?? implied ?? request.fail('capabilities is missing: give one such as [gpu]');
}

function readRequest(draft: Draft, request: Value, implied?: string): void {
  request.read({
    capabilities: skip,
    count: skip,
    device_ids: skip,
    driver: skip,
    options: (options) =>
      options.pairs().length > 0 && draft.reading.refuse(options, "the node's CDI spec sets a device up"),
  });
  const count = request.get('count');
  const ids = request.get('device_ids')?.items() ?? [];
  if (count && ids.length > 0) count.fail('give either count or device_ids, not both');
  for (const id of ids) {
    const choice = kindOfDevice(id.text()) ? id.text() : `${kindWanted(request, implied)}=${id.text()}`;
    reserve(draft, id.blame(() => readDeviceChoice(choice)).kind, 1, choice);
  }
  if (ids.length > 0) return;
  const kind = kindWanted(request, implied);
  const amount = !count || count.text().trim().toLowerCase() === 'all' ? -1 : count.parsed(integer(-1));
  if (amount < 0) reserve(draft, kind, 1, `${kind}=all`);
  else reserve(draft, kind, amount);
}

export function readDeviceRequests(draft: Draft, list: Value): void {
  for (const request of list.items()) readRequest(draft, request);
}

export function readGpus(draft: Draft, value: Value): void {
  if (value.isText) reserve(draft, 'gpu', 1, value.parsed(oneOf({ all: 'gpu=all' })));
  else for (const request of value.items()) readRequest(draft, request, 'gpu');
}
