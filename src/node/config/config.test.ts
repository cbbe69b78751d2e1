import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { loadConfig, reloaded } from './config.js';

const folder = mkdtempSync(join(tmpdir(), 'starling-'));
const file = join(folder, 'swarmd.json');
afterAll(() => rmSync(folder, { recursive: true }));

function load(contents, flags = {}) {
  writeFileSync(file, contents);
  return loadConfig({ 'config-file': file, ...flags });
}

const CLEAN = '{\n"label": ["zone=é"],\n"election-tick": 20\n}\n';

it.each([
  ['clean', CLEAN],
  ['CRLF and a byte-order mark', `\ufeff${CLEAN.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  [
    'comments, a trailing comma, a quoted number, a lone label',
    '{ // ours\n"label": "zone=é", "election-tick": "20", "hostname": null, }',
  ],
])('reads a file that is %s', (_, contents) => {
  expect(load(contents)).toMatchObject({
    label: ['zone=é'],
    'election-tick': 20,
    'log-level': 'info',
    hostname: undefined,
  });
});

it.each([
  ['{\n"log_level": "debug"}', ':2: unknown key "log_level"; did you mean "log-level"?'],
  ['{"constructor": 1}', ':1: unknown key "constructor"'],
  ['{"hostname": "a",\n"hostname": "b"}', ':2: "hostname" is given twice'],
  ['{"hostname": "a"\n"standby": true}', ':2: invalid JSON: comma expected'],
  ['[]', ':1: expected an object'],
  ['{"force-new-cluster": true}', 'only be given as the flag'],
  ['{"standby": "yes"}', '"standby": expected true or false'],
  ['{"label": ["zone"]}', '"label": expected key=value'],
  ['{"heartbeat-tick": 1.5}', '"heartbeat-tick": expected a whole number'],
  [Buffer.from('{"hostname": "é"}', 'latin1'), 'is not UTF-8'],
])('refuses %j', (contents, message) => {
  expect(() => load(contents)).toThrow(message);
});

it.each([
  [{ 'join-addr': 'host' }, '--join-addr: invalid address "host"'],
  [{ 'join-token': 'x' }, '--join-token: it needs --join-addr'],
  [{ 'join-addr': 'a:1', autolock: true }, '--autolock: only the founder'],
  [{ 'heartbeat-tick': '5', 'election-tick': '5' }, 'must be shorter than --election-tick'],
  [{ 'authorization-plugin': ['opa'] }, '--authorization-plugin: it needs --listen-engine-api'],
  [{ 'listen-engine-api': ['unix:///a'], tlscacert: 'ca.pem' }, '--tlscacert: it needs a tcp:// address'],
  [{ executor: 'process', 'allow-privileged': true }, '--allow-privileged: it needs --executor docker'],
  [{ executor: 'vm' }, '--executor: expected one of docker, process'],
  [{ 'engine-addr': '/run/docker.sock' }, '--engine-addr: invalid Engine address'],
])('refuses the flags %j', (flags, message) => {
  expect(() => loadConfig(flags)).toThrow(message);
});

it('names a setting that is both a flag and in the file', () => {
  expect(() => load(CLEAN, { label: ['a=b'] })).toThrow(`given both as a flag and in ${file}: label`);
});

it('reloads only what can change', () => {
  const { config, needRestart } = reloaded(load(CLEAN), load('{"log-level": "debug"}'));
  expect(config).toMatchObject({ label: [], 'log-level': 'debug', 'election-tick': 20 });
  expect(needRestart).toEqual(['election-tick']);
});
