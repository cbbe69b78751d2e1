// Hides the values in a spec that may be passwords, and keeps their names. `mask` stands in for each value.

/** An environment variable, as NAME=VALUE. */
export function maskVariable(variable: string, mask: string): string {
  return variable.replace(/=.*/s, `=${mask}`);
}

/** The free-form options in which drivers take their passwords. Anything but a map stays as it is. */
export function maskOptions(options: unknown, mask: string): unknown {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) return options;
  return Object.fromEntries(Object.keys(options).map((key) => [key, mask]));
}
