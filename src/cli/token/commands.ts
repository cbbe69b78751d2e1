// Access tokens for the dashboard. Join tokens are under `cluster`.
import { type AccessToken, AccessTokensDefinition } from '../../api/starling.js';
import { toMillis } from '../../api/time.js';
import { duration } from '../../compose/notation/values.js';
import { type Command, flag } from '../command.js';
import { listing } from '../listing.js';
import { toJson } from '../output/json.js';
import { toned } from '../output/text.js';
import { ago, timeText } from '../output/units.js';

const hasExpired = ({ expiresAt }: AccessToken): boolean => toMillis(expiresAt) <= Date.now();

export const commands: readonly Command[] = [
  {
    name: 'create',
    args: '<name>',
    summary: 'Create a token for the dashboard, and print it once',
    examples: ['token create wallboard', 'token create on-call --role operator --expires 7d'],
    flags: [
      flag('--role <role>', 'what it allows (default: viewer)', { choices: ['viewer', 'operator', 'admin'] }),
      flag('--expires <duration>', 'how long it lasts, such as 12h or 7d (default: 30d)', { aliases: ['ttl', 'for'] }),
      flag('-q, --quiet', 'print only the token, on a terminal too'),
    ],
    async run(context, [name = ''], flags) {
      const lifetime = flags.parsed('expires', (text) =>
        duration(text.replace(/^(\d+)d$/, (_, days: string) => `${24 * Number(days)}h`)),
      );
      const request = { name, role: flags.text('role') ?? 'viewer', lifetime };
      const { token, secret } = await context.client(AccessTokensDefinition).createAccessToken(request);
      context.print(secret);
      if (context.interactive && !flags.on('quiet'))
        context.notice(`It cannot be shown again, and expires at ${timeText(token?.expiresAt)}.`);
    },
  },
  listing<AccessToken>({
    name: 'ls',
    aliases: ['list'],
    summary: 'List tokens',
    examples: ['token ls', 'token ls --filter expired=true -q'],
    header: ['Name', 'Role', 'Created', 'Expires'],
    watches: ['resource'],
    filters: {
      name: ({ name }, value) => name.startsWith(value),
      role: ({ role }, value) => role === value,
      expired: (token, value) => String(hasExpired(token)) === value,
    },
    read: async (context) => (await context.client(AccessTokensDefinition).listAccessTokens({})).tokens,
    id: ({ name }) => name,
    cells: (token) => [
      token.name,
      token.role,
      ago(token.createdAt),
      hasExpired(token) ? toned(`expired ${ago(token.expiresAt)}`, 'bad') : ago(token.expiresAt),
    ],
    json: (token) => toJson(token, []),
  }),
  {
    name: 'remove',
    aliases: ['rm'],
    args: '<name...>',
    summary: 'Remove a token. It stops working at once',
    examples: ['token rm on-call'],
    run: (context, args) =>
      context.forEach(args, async (name) => {
        await context.client(AccessTokensDefinition).removeAccessToken({ name });
        context.print(name);
      }),
  },
];
