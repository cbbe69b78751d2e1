/** An Engine API version, by the number after "1.": 41 is 1.41. */
export type ApiVersion = number;

export const OLDEST_API: ApiVersion = 24;
export const NEWEST_API: ApiVersion = 56;

export const formatVersion = (version: ApiVersion): string => `1.${version}`;

/** Another major version reads as infinitely old or new. */
export function parseVersion(text: string): ApiVersion {
  const [major = 0, minor = 0] = text.split('.').map(Number);
  if (major === 1) return minor;
  return major > 1 ? Number.POSITIVE_INFINITY : Number.NEGATIVE_INFINITY;
}
