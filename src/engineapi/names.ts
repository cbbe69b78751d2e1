// Names for the services that were given none.
import type { Random } from '../runtime/random.js';

const MANNERS =
  'agile bold bright brisk calm clever eager gentle hardy keen lively merry nimble quiet steady swift'.split(' ');
const BIRDS =
  'avocet crane curlew dunlin finch heron ibis kestrel lark linnet martin oriole petrel plover tern wren'.split(' ');

/** Such as `nimble_plover_3fa9`. The digits keep a clash unlikely among thousands of services. */
export function randomName(random: Random): string {
  const pick = (words: readonly string[]): string | undefined => words[Math.floor(random.fraction() * words.length)];
  return `${pick(MANNERS)}_${pick(BIRDS)}_${random.bytes(2).toString('hex')}`;
}
