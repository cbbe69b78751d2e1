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

/**
 * Takes out the two kinds of intended difference that any refusal may have: our text goes on where Docker's ends or
 * starts to quote a Go library, and a mistake of the client's is no 500.
 */
function withinIntent(stock, ours) {
  if (stock.status < 400 || ours.status < 400) return ours;
  const plain = (text) => text.toLowerCase().replaceAll('"', '');
  const goesOn = plain(ours.body).startsWith(plain(stock.body).replace(/: strconv\..*/, ''));
  const betterStatus = stock.status === 500 && [400, 403, 404, 503].includes(ours.status);
  return { status: betterStatus ? 500 : ours.status, body: goesOn ? stock.body : ours.body };
}

/** From each request whose answers differ to how they do. */
export function compareAnswers(stock, ours) {
  const all = [...stock].map(([name, answer]) => {
    const [theirs, mine] = [answer, ours.get(name)].map((each) => normalized(each));
    return [name, differences(theirs, withinIntent(theirs, mine))];
  });
  return Object.fromEntries(all.filter(([, found]) => found.length > 0));
}
