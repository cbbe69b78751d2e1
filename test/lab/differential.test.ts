// The same requests go to stock Swarm on one host and to Starling on another.
import { expect, onTestFinished, test } from 'vitest';
import { compareAnswers } from './engine-api/compare.js';
import { sendEverything } from './engine-api/requests.js';
import { Lab } from './support/lab.js';

/** Refusals with the same status, where Docker passes on a Go library's words or has since changed its own. */
const REWORDED = {
  'secrets: bad base64': 'Data must be in base64',
  'configs: bad base64': 'Data must be in base64',
  'network: bad subnet': 'invalid subnet ten',
  'refuse: bad constraint': 'constraint expected one operator',
  'refuse: wrong type': 'ContainerSpec.Env must be an array',
  'refuse: negative replicas': 'Mode.Replicated.Replicas must be from 0',
  'refuse: malformed JSON': 'invalid JSON',
  'GET /services/talker/logs?': "at least one of 'stdout' or 'stderr'",
};
const REWORDED_SINCE_OLDEST = { 'GET /services?filters=nonsense': 'invalid filter' };

test.each(['current', 'oldest'])('Starling answers as the %s stock Swarm does', async (engine) => {
  const lab = await Lab.up(2, { engine });
  onTestFinished(() => lab.down());
  const [stock, starling] = lab.hosts;
  await starling.swarmd.start('--standby');
  const version = await stock.docker('version', '--format', '{{.Server.APIVersion}}');
  const [theirs, ours] = await Promise.all([
    sendEverything(stock.engineSocket, version),
    sendEverything(starling.starlingSocket, version),
  ]);
  expect(theirs.size).toBeGreaterThan(200);
  const intended = Object.entries({ ...REWORDED, ...(engine === 'oldest' && REWORDED_SINCE_OLDEST) }).map(
    ([name, words]) => [name, [expect.stringMatching(new RegExp(`^\\.body: .* -> .*${words}`))]],
  );
  expect(compareAnswers(theirs, ours)).toEqual({
    ...Object.fromEntries(intended),
    'create everything': [expect.stringMatching(/^\.body\.Warnings: .*starling\.volumes=sticky/)],
  });
});
