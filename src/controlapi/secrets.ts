import { equal } from '../api/equal.js';
import { alreadyExists } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import type { Config, Secret } from '../api/swarmkit.js';
import { ensure, required } from '../model/checks.js';
import { checkFileSpec, type FileSpec } from '../model/file-spec.js';
import { checkLabelSize } from '../model/names.js';
import { checkUnused, type FileKind } from '../model/references.js';
import { earlierValuesOf, hadValue, isReplaced, sameBytes } from '../model/rotation-marks.js';
import type { View } from '../model/view.js';
import { newId } from '../runtime/random.js';
import type { Term } from '../store/term.js';
import type { Transaction } from '../store/view.js';
import { listMatchingAny } from './filters.js';
import type { ControlHandlers } from './handlers.js';
import { existing, unchanged } from './lookup.js';
import { read, readOne } from './reads.js';
import { redactSecret } from './redaction.js';

export function secretHandlers(term: Term): ControlHandlers {
  const { head, runtime } = term;
  return {
    async createSecret(request) {
      const spec = checkFileSpec('secret', request.spec);
      const secret = await head.save('secret', (tx) => {
        checkNameIsFree(tx, 'secret', spec);
        return tx.create('secret', { id: newId(runtime.random), spec, internal: false });
      });
      return { secret: redactSecret(secret) };
    },

    getSecret: async ({ secretId }) => ({ secret: redactSecret(await readOne(term, 'secret', secretId)) }),

    async listSecrets({ filters }) {
      const secrets = listMatchingAny(await read(term), 'secret', filters);
      return { secrets: secrets.filter((secret) => !secret.internal && !isReplaced(secret)).map(redactSecret) };
    },

    async updateSecret({ secretId, secretVersion, spec }) {
      const secret = await head.save('secret', (tx) =>
        tx.update('secret', relabelled(unchanged(tx, 'secret', secretId, secretVersion), spec)),
      );
      return { secret: redactSecret(secret) };
    },

    removeSecret: ({ secretId }) => remove(term, 'secret', secretId),
  };
}

/** A config is a secret that may be read back. */
export function configHandlers(term: Term): ControlHandlers {
  const { head, runtime } = term;
  return {
    async createConfig(request) {
      const spec = checkFileSpec('config', request.spec);
      const config = await head.save('config', (tx) => {
        checkNameIsFree(tx, 'config', spec);
        return tx.create('config', { id: newId(runtime.random), spec });
      });
      return { config };
    },

    getConfig: async ({ configId }) => ({ config: await readOne(term, 'config', configId) }),

    listConfigs: async ({ filters }) => ({
      configs: listMatchingAny(await read(term), 'config', filters).filter((config) => !isReplaced(config)),
    }),

    async updateConfig({ configId, configVersion, spec }) {
      const config = await head.save('config', (tx) =>
        tx.update('config', relabelled(unchanged(tx, 'config', configId, configVersion), spec)),
      );
      return { config };
    },

    removeConfig: ({ configId }) => remove(term, 'config', configId),
  };
}

function checkNameIsFree(view: View, kind: FileKind, { annotations }: FileSpec): void {
  const name = annotations?.name ?? '';
  if (view.byName(kind, name)) throw alreadyExists(`${kind} ${name} already exists`);
}

/** A client may send the rest of the spec back as it is, or leave it out. A stack may still hold a value from before a rotation. */
function relabelled<T extends Secret | Config>(object: T, given: FileSpec | undefined): T {
  const { annotations, data, templating, driver } = required(given, 'spec');
  const spec: FileSpec = required(object.spec, 'the stored spec');
  const isSame =
    annotations?.name === nameOf(object) &&
    (data.length === 0 || sameBytes(data, spec.data) || hadValue(object, data)) &&
    (!templating || equal(templating, spec.templating)) &&
    (!driver || equal(driver, spec.driver));
  ensure(isSame, 'only updates to Labels are allowed');
  checkLabelSize(annotations);
  return { ...object, spec: { ...spec, annotations: { ...spec.annotations, labels: annotations.labels } } };
}

/** The values that rotation has replaced go with it, each in a transaction of its own because of their size. */
async function remove({ head }: Term, kind: FileKind, id: string): Promise<Record<string, never>> {
  const earlier = await head.transact((tx) => {
    const file = existing(tx, kind, id);
    const replaced = earlierValuesOf(tx, kind, file);
    for (const each of [file, ...replaced]) checkUnused(tx, kind, each.id, nameOf(file));
    tx.remove(kind, id);
    return replaced;
  });
  await Promise.all(earlier.map((file) => head.transact((tx) => removeIfUnused(tx, kind, file.id))));
  return {};
}

export function removeIfUnused(tx: Transaction, kind: FileKind, id: string): void {
  const hasVolumes = kind === 'secret' && tx.find('volume', 'secret', id).length > 0;
  if (tx.get(kind, id) && !hasVolumes && tx.find('service', kind, id).length === 0) tx.remove(kind, id);
}
