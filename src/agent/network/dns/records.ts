// The names that a network's services and tasks have.
import type { OverlayView } from '../directory.js';
import type { NameRecord, ZoneUpdate } from './protocol.js';

function taskRecord(view: OverlayView, id: string): NameRecord | null {
  const task = view.tasks.get(id);
  if (!task) return null;
  const service = task.serving ? view.services.get(task.serviceId) : undefined;
  const shared = service?.names.flatMap((name) => [`tasks.${name}`, ...(service.virtualIps.length > 0 ? [] : [name])]);
  const [reverse] = task.names;
  return { names: [...task.names, ...(shared ?? [])], addresses: task.addresses, ...(reverse && { reverse }) };
}

/** The second record keeps `tasks.NAME` from going to the host's resolvers while no task is serving. */
function serviceRecords(view: OverlayView, id: string): ZoneUpdate['records'] {
  const service = view.services.get(id);
  const [reverse = ''] = service?.names ?? [];
  return [
    [id, service ? { names: service.names, addresses: service.virtualIps, reverse } : null],
    [`${id}/tasks`, service ? { names: service.names.map((name) => `tasks.${name}`), addresses: [] } : null],
  ];
}

export function nameRecords(
  view: OverlayView,
  services: Iterable<string>,
  tasks: Iterable<string>,
): ZoneUpdate['records'] {
  return [
    ...[...services].flatMap((id) => serviceRecords(view, id)),
    ...[...tasks].map((id) => [id, taskRecord(view, id)] as const),
  ];
}
