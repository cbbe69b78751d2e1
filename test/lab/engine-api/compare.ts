// Makes two clusters' answers comparable, by taking out what is different in any two clusters.

const VARYING: [RegExp, string][] = [
  [/-----BEGIN CERTIFICATE-----.*-----END CERTIFICATE-----\n/s, 'PEM'],
  [/SWMTKN-1-[0-9a-z]{50}-[0-9a-z]{25}/g, 'TOKEN'],
  [/SWMKEY-1-[\w+/]{43}/g, 'KEY'],
  [/\b[0-9a-f]{64}\b/g, 'HASH'],
  [/(?<![0-9a-z])[0-9a-z]{25}(?![0-9a-z])/g, 'ID'],
  [/\d{4}-\d\d-\d\dT[\d:.]+Z/g, 'TIME'],
  [/\b192\.0\.2\.[12]\b/g, 'HOST_IP'],
  [/^h[12]$/, 'HOSTNAME'],
  // Which address of a subnet goes to whom is the allocator's choice.
  [/\b(10\.\d+\.\d+)\.\d*[1-9]\d*(?=\/)/g, '$1.N'],
];
const VARYING_KEYS = ['Index', 'PID', 'time', 'timeNano', 'CertIssuerPublicKey', 'CertIssuerSubject'];

export function normalized(value, key = '') {
  if (VARYING_KEYS.includes(key)) return typeof value;
  if (typeof value === 'string') return VARYING.reduce((text, [pattern, name]) => text.replace(pattern, name), value);
  if (Array.isArray(value)) return value.map((item) => normalized(item));
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, normalized(item, name)]));
}

/** Each place where two values differ, as `path: stock's -> ours`. */
export function differences(stock, ours, path = '') {
  const nested = [stock, ours].every((value) => typeof value === 'object' && value !== null);
  if (!nested) return stock === ours ? [] : [`${path}: ${JSON.stringify(stock)} -> ${JSON.stringify(ours)}`];
  const keys = new Set([...Object.keys(stock), ...Object.keys(ours)]);
  return [...keys].flatMap((key) => differences(stock[key], ours[key], `${path}.${key}`));
}
