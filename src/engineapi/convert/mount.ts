import * as api from '../../api/swarmkit.js';
import { driver } from './common.js';
import { struct, via } from './shape.js';
import { choice, flag, int64, list, text, textMap, texts, uint32 } from './values.js';

const bindOptions = struct(api.Mount_BindOptions, {
  Propagation: ['propagation', choice(api.Mount_BindOptions_Propagation, 'invalid MountPropagation:')],
  NonRecursive: ['nonrecursive', flag],
  CreateMountpoint: ['createmountpoint', flag],
  ReadOnlyNonRecursive: ['readonlynonrecursive', flag],
  ReadOnlyForceRecursive: ['readonlyforcerecursive', flag],
});

const volumeOptions = struct(api.Mount_VolumeOptions, {
  NoCopy: ['nocopy', flag],
  Labels: ['labels', textMap],
  Subpath: ['subpath', text],
  DriverConfig: ['driverConfig', driver],
});

function parseTmpfsOptions(stored: string): string[][] {
  try {
    const options: unknown = JSON.parse(stored || '[]');
    return Array.isArray(options) ? options.filter(Array.isArray) : [];
  } catch {
    return [];
  }
}

const tmpfsOptions = struct(api.Mount_TmpfsOptions, {
  SizeBytes: ['sizeBytes', int64],
  Mode: ['mode', uint32],
  // The protocol holds these as JSON text.
  Options: [
    'options',
    via(list(texts), (options) => (options.length > 0 ? JSON.stringify(options) : ''), parseTmpfsOptions),
    { since: 46 },
  ],
});

/** Docker keeps no bind options that say nothing, so a spec that sends `{}` reads back without them. */
const meaningfulBindOptions = {
  ...bindOptions,
  read: (json, at) => {
    const options = bindOptions.read(json, at);
    const saysNothing = Object.values(json as object).every((value) => !value);
    return (saysNothing ? undefined : options) as api.Mount_BindOptions;
  },
} satisfies typeof bindOptions;

export const mount = struct(api.Mount, {
  Type: ['type', choice(api.Mount_Type, 'invalid MountType:')],
  Source: ['source', text],
  Target: ['target', text],
  ReadOnly: ['readonly', flag],
  BindOptions: ['bindOptions', meaningfulBindOptions],
  VolumeOptions: ['volumeOptions', volumeOptions],
  TmpfsOptions: ['tmpfsOptions', tmpfsOptions],
});
