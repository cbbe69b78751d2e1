// Commands for one of our namespaces, where a deployment brings many small changes. `ip`, `bridge` and `nft` stay
// running there for as long as changes keep coming, so that each costs a line of input and not a process.
import { Mutex } from '../../../runtime/mutex.js';
import { Commands, failure, TIMEOUT_MS, TOOL_ENV, type Tool } from './commands.js';
import { type Answer, Resident } from './resident.js';

/** nft reads its input a byte at a time, so for a longer script a process of its own is cheaper. */
const MAX_NFT_BYTES = 4096;
/** Where nft would keep a history of its lines. */
const ENV = { ...TOOL_ENV, HOME: '/dev/null' };

/** None of them acknowledges a line. So each batch is followed by a question that changes nothing. */
const TOOLS = {
  ip: { command: ['ip', '-json', '-batch', '-'], question: 'link show dev lo', answer: /"ifname":"lo".*]\n$/ },
  bridge: { command: ['bridge', '-json', '-batch', '-'], question: 'link show dev lo', answer: /]\n$/ },
  // It goes on after an error, which must therefore be in the same stream as the answer.
  nft: {
    command: ['sh', '-c', 'exec nft --interactive 2>&1'],
    question: 'describe meta mark',
    answer: /^meta expression.*\n/m,
  },
} as const;

type KeptTool = keyof typeof TOOLS;

export class KeptCommands extends Commands {
  readonly #kept = new Map<KeptTool, { readonly turns: Mutex; readonly resident: Resident }>();

  /** The lines must print nothing. */
  override async batch(tool: Tool, lines: readonly string[]): Promise<void> {
    if (lines.length === 0) return;
    if (tool === 'ip6') return super.batch(tool, lines);
    if (tool === 'nft') return (await this.#tryNft(lines)) ? undefined : super.batch(tool, lines);
    // These two end at their first failure.
    const { errors, ended } = await this.#ask(tool, lines.join('\n'));
    if (ended !== undefined) throw failure(tool, errors, ended);
  }

  /** The number that the other end of a veth pair has in its own namespace. */
  async peerOf(veth: string): Promise<number> {
    const { output, errors, ended } = await this.#ask('ip', `link show dev ${veth}`);
    const index = /"link_index":(\d+)/.exec(output)?.[1];
    if (!index) throw failure('ip', errors, ended ?? 'no peer');
    return Number(index);
  }

  /** Empty if it cannot be listed. */
  async listChain(chain: string): Promise<string> {
    const { output, ended } = await this.#ask('nft', `list chain ${chain}`);
    return ended === undefined ? output : '';
  }

  /** The programs hold their namespace, and remember its devices' numbers. Call this before either changes. */
  async dismiss(): Promise<void> {
    await Promise.all([...this.#kept.values()].map(({ turns, resident }) => turns.run(async () => resident.dismiss())));
  }

  /** One line is one transaction. One that fails has changed nothing, and is left to an nft of its own to explain. */
  async #tryNft(lines: readonly string[]): Promise<boolean> {
    const line = lines.join('\n').replaceAll('\n', '; ');
    if (line.length > MAX_NFT_BYTES || lines.some((each) => each.includes('{\n'))) return false;
    const { output, ended } = await this.#ask('nft', line);
    return ended === undefined && !output.includes('Error');
  }

  #ask(tool: KeptTool, text: string): Promise<Answer> {
    const { command, question, answer } = TOOLS[tool];
    const kept = this.#kept.get(tool) ?? {
      turns: new Mutex(),
      resident: new Resident(this.argv(command), ENV, TIMEOUT_MS),
    };
    this.#kept.set(tool, kept);
    return kept.turns.run(() => kept.resident.ask(`${text}\n${question}\n`, ({ output }) => answer.test(output)));
  }
}
