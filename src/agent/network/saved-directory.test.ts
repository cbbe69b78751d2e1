import { copyFileSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger, simulatedRuntime } from '../../../test/support/runtime.js';
import { EndpointsMessage } from '../../api/starling.js';
import { Directory } from './directory.js';
import { hostStateOf, hostTable } from './kernel/host-table.js';
import { SavedDirectory } from './saved-directory.js';

const KEY = Buffer.from('a key that must reach no disk');
const MESSAGE = EndpointsMessage.fromPartial({
  complete: true,
  dataPathPort: 4789,
  probeKeys: [KEY],
  overlays: [
    {
      networkId: 'net',
      reset: true,
      joined: true,
      network: { id: 'net' },
      members: [{ id: 'a', dataPath: '192.0.2.1', addresses: ['10.0.1.2'] }],
      services: [{ id: 'web', names: ['web'], virtualIps: ['10.0.1.3'] }],
      tasks: [{ id: 't', nodeId: 'a', serviceId: 'web', addresses: ['10.0.1.4'], serving: true }],
    },
  ],
});

function place() {
  const folder = mkdtempSync(join(tmpdir(), 'saved-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const paths = { directory: join(folder, 'directory'), keys: join(folder, 'run/keys') };
  const [lines, directory] = [[], new Directory()];
  const runtime = { ...simulatedRuntime(), log: recordingLogger(lines) };
  const savedBy = (nodeId) => new SavedDirectory(runtime, new AbortController().signal, nodeId, directory, paths);
  async function save(message) {
    const saved = savedBy('a');
    directory.apply([message]);
    saved.save();
    await saved.flush();
  }
  return { paths, lines, savedBy, save };
}

test('the directory comes back whole, for its own node only, and its keys are kept apart', async () => {
  const { paths, savedBy, save } = place();
  await save(MESSAGE);
  expect(await savedBy('a').load()).toEqual(MESSAGE);
  expect(await savedBy('b').load()).toBeUndefined();
  expect(readFileSync(paths.directory).includes(KEY)).toBe(false);
  await save(EndpointsMessage.fromPartial({ complete: true }));
  expect([paths.directory, paths.keys].filter(existsSync)).toEqual([]);
});

test("format 1 opens, and is served without passing for the leader's word", async () => {
  const { paths, savedBy } = place();
  copyFileSync(new URL('fixtures/directory-1', import.meta.url), paths.directory);
  const directory = new Directory();
  directory.restore(await savedBy('a').load());
  expect(directory.overlays.get('net').rotationOf('web')).toMatchObject([{ addresses: ['10.0.1.4'] }]);
  expect([directory.known, directory.restored]).toEqual([false, true]);
});

test.each(['', '{"format":2}\n', '{"format":1,"nodeId":"a"}\n*~'])('%j is ignored with a warning', async (text) => {
  const { paths, lines, savedBy } = place();
  writeFileSync(paths.directory, text);
  expect(await savedBy('a').load()).toBeUndefined();
  expect(JSON.stringify(lines)).toMatch(/ignoring .*directory/);
});

test('a damaged file is ignored or served, and puts no text of its own into the rules', async () => {
  const { paths, savedBy } = place();
  const whole = readFileSync(new URL('fixtures/directory-1', import.meta.url));
  const edits = fc.array(fc.tuple(fc.nat(whole.length - 1), fc.nat(255)), { maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(edits, async (edits) => {
      const bytes = Buffer.from(whole);
      for (const [at, byte] of edits) bytes[at] = byte;
      writeFileSync(paths.directory, bytes);
      const [saved, directory] = [await savedBy('a').load(), new Directory()];
      if (saved) directory.restore(saved);
      const state = hostStateOf(directory);
      if (state)
        expect(hostTable(state, { held: [] })).toMatch(/peers4 { type ipv4_addr; (elements = { [\d., ]+ };)? }/);
    }),
    { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 100) },
  );
});
