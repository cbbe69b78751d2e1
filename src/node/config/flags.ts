import { type Command, Option } from 'commander';
import { ALL_SETTINGS, type Given, type Setting } from './settings.js';

function describe({ help, choices, type, default: fallback }: Setting): string {
  const notes = [choices?.join('|'), type === 'list' && 'repeatable', fallback && `default: ${fallback}`].filter(
    Boolean,
  );
  return notes.length > 0 ? `${help} (${notes.join('; ')})` : help;
}

/** Adds a flag for each setting. Returns a function that gives those which the command line set. */
export function addSettingFlags(command: Command): () => Given {
  const options = ALL_SETTINGS.map(([name, setting]) => {
    const flags = `${setting.short ? `-${setting.short}, ` : ''}--${name}${setting.value ? ` <${setting.value}>` : ''}`;
    const option = new Option(flags, describe(setting));
    if (setting.type === 'list') option.argParser((value, earlier: string[] = []) => [...earlier, value]);
    command.addOption(option);
    return [name, option.attributeName()] as const;
  });
  return () =>
    Object.fromEntries(
      options.map(([name, key]) => [name, command.getOptionValue(key)]).filter(([, value]) => value !== undefined),
    );
}
