// Cluster volumes. manager/volumes does the work with their drivers.
import { equal } from '../api/equal.js';
import { failedPrecondition } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import {
  type Volume,
  VolumeAccessMode_Scope,
  VolumeAccessMode_Sharing,
  VolumeSpec,
  VolumeSpec_VolumeAvailability,
} from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { checkEnum, ensure, firstClash, listed, plural, quoted, required } from '../model/checks.js';
import { checkLimit, MAX_VOLUME_NAME_BYTES, MAX_VOLUME_SPEC_BYTES } from '../model/limits.js';
import { hasEnded } from '../model/tasks.js';
import type { View } from '../model/view.js';
import { driverOf, GROUP_PREFIX } from '../model/volumes.js';
import { newId } from '../runtime/random.js';
import type { Term } from '../store/term.js';
import { listMatching, oneOf } from './filters.js';
import type { ControlHandlers } from './handlers.js';
import { existing, unchanged } from './lookup.js';
import { CLUSTER_VOLUMES, checkManagersKnow } from './older-managers.js';
import { read, readOne } from './reads.js';

export function volumeHandlers(term: Term): ControlHandlers {
  const { head, runtime, membership } = term;
  return {
    async createVolume(request) {
      const given = checkVolumeSpec(request.spec);
      const volume = await head.save('volume', (tx) => {
        // Such a manager would drop every log entry that has a volume in it.
        checkManagersKnow(membership, tx, [CLUSTER_VOLUMES]);
        const spec = withSecretIds(tx, given);
        return tx.create('volume', { id: newId(runtime.random), spec, publishStatus: [], pendingDelete: false });
      });
      return { volume };
    },

    getVolume: async ({ volumeId }) => ({ volume: await readOne(term, 'volume', volumeId) }),

    async listVolumes({ filters }) {
      const byGroup = oneOf(filters?.groups ?? [], ({ spec }: Volume) => spec?.group);
      return {
        volumes: listMatching(await read(term), 'volume', filters, byGroup, oneOf(filters?.drivers ?? [], driverOf)),
      };
    },

    async updateVolume({ volumeId, volumeVersion, spec: given }) {
      const spec = checkVolumeSpec(given);
      const volume = await head.save('volume', (tx) => {
        const current = unchanged(tx, 'volume', volumeId, volumeVersion);
        return tx.update('volume', {
          ...current,
          spec: updated(required(current.spec, 'the stored spec'), withSecretIds(tx, spec)),
        });
      });
      return { volume };
    },

    /** Force forgets the volume, and leaves its storage to the operator. */
    removeVolume: ({ volumeId, force }) =>
      head.transact((tx) => {
        const volume = existing(tx, 'volume', volumeId);
        if (force) tx.remove('volume', volumeId);
        else {
          checkNotInUse(tx, volume);
          tx.update('volume', { ...volume, pendingDelete: true });
        }
        return {};
      }),
  };
}

function checkVolumeSpec(given: VolumeSpec | undefined): VolumeSpec {
  const spec = required(given, 'spec');
  checkLimit('VolumeSpec', encode(VolumeSpec, spec).length, MAX_VOLUME_SPEC_BYTES, 'bytes');
  const { annotations, driver, accessMode, capacityRange, secrets } = spec;
  ensure(driver?.name, 'driver must be specified');
  ensure(annotations?.name, 'meta: name must be provided');
  checkLimit('Name', Buffer.byteLength(annotations.name), MAX_VOLUME_NAME_BYTES, 'bytes');
  ensure(
    !annotations.name.startsWith(GROUP_PREFIX),
    `Name cannot start with "${GROUP_PREFIX}", which names a group in a mount`,
  );
  ensure(accessMode, 'AccessMode must not be nil');
  ensure(!accessMode.block !== !accessMode.mount, 'Volume AccessMode must specify either Mount or Block access type');
  checkEnum('AccessMode.Scope', accessMode.scope, VolumeAccessMode_Scope);
  checkEnum('AccessMode.Sharing', accessMode.sharing, VolumeAccessMode_Sharing);
  checkEnum('Availability', spec.availability, VolumeSpec_VolumeAvailability);
  const { requiredBytes = 0, limitBytes = 0 } = capacityRange ?? {};
  ensure(requiredBytes >= 0 && limitBytes >= 0, 'CapacityRange cannot be negative');
  ensure(limitBytes === 0 || requiredBytes <= limitBytes, 'CapacityRange.RequiredBytes is above LimitBytes');
  const [repeated] = firstClash(secrets, ({ key }) => key) ?? [];
  ensure(!repeated, `Secrets has the key ${quoted(repeated?.key ?? '')} twice`);
  return spec;
}

/** Docker's client sends whatever the user typed, a name or an ID. */
function withSecretIds(view: View, spec: VolumeSpec): VolumeSpec {
  const found = spec.secrets.map((entry) => ({
    entry,
    secret: view.get('secret', entry.secret) ?? view.byName('secret', entry.secret),
  }));
  const missing = found.filter(({ secret }) => !secret).map(({ entry }) => entry.secret);
  ensure(missing.length === 0, `${plural('secret', missing.length)} not found: ${listed(missing)}`);
  const fetched = found.find(({ secret }) => secret?.spec?.driver)?.entry.secret;
  ensure(!fetched, `Secrets: ${fetched} has a driver, which gives values only to tasks`);
  return { ...spec, secrets: found.map(({ entry, secret }) => ({ ...entry, secret: secret?.id ?? '' })) };
}

function updated(stored: VolumeSpec, { annotations, availability, ...given }: VolumeSpec): VolumeSpec {
  ensure(stored.annotations && annotations?.name === stored.annotations.name, 'Name cannot be updated');
  for (const field of [
    'group',
    'AccessibilityRequirements',
    'driver',
    'accessMode',
    'secrets',
    'capacityRange',
  ] as const) {
    ensure(equal(given[field], stored[field]), `${field[0]?.toUpperCase()}${field.slice(1)} cannot be updated`);
  }
  return { ...stored, availability, annotations: { ...stored.annotations, labels: annotations.labels } };
}

function checkNotInUse(view: View, volume: Volume): void {
  const tasks = view.find('task', 'volume', volume.id).filter((task) => !hasEnded(task));
  const nodeIds = new Set([...volume.publishStatus, ...tasks].map(({ nodeId }) => nodeId));
  if (nodeIds.size === 0) return;
  const nodes = [...nodeIds].map((id) => view.get('node', id)?.description?.hostname || id);
  throw failedPrecondition(`volume is still in use: ${nameOf(volume)} is published on ${listed(nodes)}`);
}
