import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Code } from '../api/errors.js';
import { parseStore } from './backups.js';
import { retention } from './label-values.js';

const options = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 500) };

test('a store is read with any line ending, a byte order mark, comments and quotes', () => {
  const text =
    '\uFEFF# offsite\r\nexport RESTIC_REPOSITORY = /srv/b \r\n\r\nRESTIC_PASSWORD="a $b#=c"\nSWARM_BACKUP_KEY=k';
  expect(parseStore('s', text)).toEqual({
    name: 's',
    environment: { RESTIC_REPOSITORY: '/srv/b', RESTIC_PASSWORD: 'a $b#=c' },
    clusterKey: 'k',
  });
});

test.each([
  ['RESTIC_REPOSITORY=/b\nRESTIC_PASSWORD_COMMAND=id', 'line 2 must be NAME=value'],
  ['RESTIC_REPOSITORY=sftp:host:/b\nRESTIC_PASSWORD=p', 'an absolute folder or as s3:URL'],
  ['RESTIC_REPOSITORY=/b # offsite', 'line 1 may end in a comment'],
  ['RESTIC_REPOSITORY=/b', 'needs RESTIC_PASSWORD'],
  ['RESTIC_PASSWORD=p\nRESTIC_PASSWORD=q', 'line 2 sets RESTIC_PASSWORD again'],
])('%j is refused', (text, why) => expect(() => parseStore('s', text)).toThrow(why));

test('any text is a store or a refusal that quotes none of it', () => {
  const start = fc.constantFrom('', 'RESTIC_PASSWORD=', 'RESTIC_REPOSITORY=', 'RESTIC_REPOSITORY=/', '#', 'export ');
  const line = fc.tuple(start, fc.string({ unit: 'binary-ascii' })).map(([first, rest]) => `${first}hunter2${rest}`);
  const property = fc.property(fc.array(line, { maxLength: 4 }), (lines) => {
    try {
      return parseStore('s', lines.join('\n')).environment.RESTIC_PASSWORD !== '';
    } catch (error) {
      return error.code === Code.FailedPrecondition && !error.message.includes('hunter2');
    }
  });
  fc.assert(property, options);
});

test("a retention gives only restic's units, each with a count above zero", () => {
  expect([retention('7'), retention('Daily=7, weekly = 4')]).toEqual([{ last: 7 }, { daily: 7, weekly: 4 }]);
  const piece = fc.constantFrom('last', 'daily', 'tag', '=', ',', '0', '12', '-', ' ');
  const property = fc.property(fc.array(piece), (pieces) => {
    let kept = { last: 1 };
    try {
      kept = retention(pieces.join(''));
    } catch (error) {
      expect(error.message).toMatch(/^expected/);
    }
    return Object.entries(kept).every(([unit, count]) => ['last', 'daily'].includes(unit) && count > 0);
  });
  fc.assert(property, options);
});
