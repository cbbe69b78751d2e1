import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { NodeDescription } from '../../../api/swarmkit.js';
import { kindOfDevice, withDevices, withoutDeclaredDevices } from '../../../model/devices.js';
import { parseGenericResources } from '../../../model/generic-resources.js';
import { distinctDevices, findDevices, parseSpec } from './cdi.js';

const CARDS = `---
cdiVersion: 0.6.0
kind: example.test/gpu
devices:
- { name: "0", containerEdits: { deviceNodes: [{ path: /dev/card0 }] } }
- { name: 1, containerEdits: { deviceNodes: [{ path: /dev/card1 }] } }
- { name: GPU-45cbf7b3-f919, containerEdits: { deviceNodes: [{ path: /dev/card0 }] } }
- { name: all, containerEdits: { deviceNodes: [{ path: /dev/card0 }, { path: /dev/card1 }] } }
`;

test('each device is found once, and a broken spec is named', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'starling-cdi-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'a.yaml'), `\uFEFF${CARDS.replaceAll('\n', '\r\n')}`);
  writeFileSync(join(folder, 'b.json'), JSON.stringify({ kind: 'a.test/tpu', devices: [{ name: 'all' }] }, null, '\t'));
  writeFileSync(join(folder, 'c.json'), '{"kind": "a.test/x", "devices": [{"name": "a,b"}]}');
  writeFileSync(join(folder, 'd.yml'), CARDS);
  writeFileSync(join(folder, 'e.JSON'), '{}');
  writeFileSync(join(folder, 'notes.txt'), '');
  expect(await findDevices([join(folder, 'absent'), folder])).toEqual({
    devices: [
      { name: 'example.test/gpu=0', aliases: ['example.test/gpu=GPU-45cbf7b3-f919'] },
      { name: 'example.test/gpu=1', aliases: [] },
      { name: 'a.test/tpu=all', aliases: [] },
    ],
    problems: [
      expect.stringMatching(/c\.json is left out: "a.test\/x=a,b" is not the name/),
      expect.stringMatching(/d\.yml is left out: .* end in .json or .yaml/),
      expect.stringMatching(/e\.JSON is left out: .* end in .json or .yaml/),
    ],
  });
});

test('null is no name and no path', async () => {
  const card = (name) => ({ name, containerEdits: { deviceNodes: [{ path: `/dev/card${name}`, hostPath: null }] } });
  const spec = (...names) => parseSpec(JSON.stringify({ kind: 'a.test/gpu', devices: names.map(card) }));
  expect(distinctDevices(await spec('0', '1')).map(({ name }) => name)).toEqual(['a.test/gpu=0', 'a.test/gpu=1']);
  await expect(spec(null)).rejects.toThrow('"a.test/gpu=" is not the name of a device');
});

test('a device that takes its files from a YAML merge key is the same device', async () => {
  const text = `${CARDS.replace('- { name: 1', '- &second { name: 1')}- { <<: *second, name: GPU-b }`;
  expect(distinctDevices(await parseSpec(text))[1].aliases).toEqual(['example.test/gpu=GPU-b']);
});

test.each([
  ['licence=1', ['example.test/gpu=0', 'example.test/gpu=1']],
  ['gpu=mine', ['mine']],
  ['NVIDIA-GPU=GPU-45cbf7b3', ['GPU-45cbf7b3', 'example.test/gpu=1']],
])('beside a declared %s, no device is offered twice', async (declared, offered) => {
  const node = NodeDescription.fromPartial({ engine: {}, resources: { generic: parseGenericResources(declared) } });
  const { resources } = withoutDeclaredDevices(withDevices(node, distinctDevices(await parseSpec(CARDS))));
  expect(resources.generic.flatMap((each) => each.namedResourceSpec?.value ?? [])).toEqual(offered);
});

test('a damaged spec gives well-formed names, or an error', async () => {
  const property = fc.asyncProperty(fc.nat(CARDS.length), fc.nat(8), fc.string(), async (at, cut, text) => {
    const devices = await parseSpec(CARDS.slice(0, at) + text + CARDS.slice(at + cut)).catch((error) => {
      expect(error).not.toBeInstanceOf(TypeError);
      return [];
    });
    return distinctDevices(devices).every(({ name }) => kindOfDevice(name));
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 200) });
});
