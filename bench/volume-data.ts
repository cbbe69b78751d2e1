// What the benches of volumes share: 1 GB of data, a change to 1% of it, and their sums.
const [FILES, FILE_BYTES, PAGE_BYTES] = [100, 10_000_000, 8192];

/** These two are shell commands, for the volume's folder. */
export const FILL = `for i in $(seq ${FILES}); do head -c ${FILE_BYTES} /dev/urandom >$i; done; sync -f .`;

/** Every file changes, in pages that are spread over it, as a database's do. */
export const CHANGE = `node -e 'for (const name of fs.readdirSync(".")) {
  const file = fs.openSync(name, "r+");
  for (let at = 0; at < ${FILE_BYTES - PAGE_BYTES}; at += ${100 * PAGE_BYTES}) fs.writeSync(file, crypto.randomBytes(${PAGE_BYTES}), 0, ${PAGE_BYTES}, at);
}'`;

/** Plain rsync, which encrypts nothing, writes to the module `plain`. */
export const daemonConfig = (folder: string): string =>
  `reverse lookup = no\n[plain]\npath = ${folder}\nuid = 0\ngid = 0\nread only = no\n`;

export async function seconds(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

export function medians(rounds: readonly Record<string, number>[]): Record<string, number> {
  const median = (name: string): number =>
    Number(
      rounds
        .map((round) => round[name] ?? 0)
        .sort((a, b) => a - b)
        [rounds.length >> 1]?.toFixed(2),
    );
  return Object.fromEntries(Object.keys(rounds[0] ?? {}).map((name) => [name, median(name)]));
}
