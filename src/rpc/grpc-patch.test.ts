import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { Http2SubchannelCall } from '@grpc/grpc-js/build/src/subchannel-call.js';
import { expect, test } from 'vitest';
import { checkPrivateMembers } from './grpc-patch.js';

const manifest = (folder) => JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));

test('users get the very version of grpc-js that is tested', () => {
  expect(manifest('.').dependencies['@grpc/grpc-js']).toBe(manifest('node_modules/@grpc/grpc-js').version);
});

test.each(['destroyHttp2Stream', 'http2Stream', 'serverEndedCall'])(
  'a grpc-js that has renamed %s is refused',
  (name) => {
    const renamed = (type) => ({ toString: () => String(type).replaceAll(name, `${name}2`) });
    expect(() => checkPrivateMembers(renamed(Http2SubchannelCall))).toThrow(`lacks ${name}: install`);
  },
);

test('a program that uses only the client keeps grpc-js as it is', () => {
  const program = `
    const { Http2SubchannelCall: { prototype } } = await import('@grpc/grpc-js/build/src/subchannel-call.js');
    const original = prototype.destroyHttp2Stream;
    (await import('./src/client.ts')).connect({ socket: 'none' }).close();
    console.log(prototype.destroyHttp2Stream === original);
    (await import('./src/rpc/grpc-patch.ts')).patchGrpc();
    console.log(prototype.destroyHttp2Stream === original);`;
  const args = ['--import', 'tsx', '--input-type', 'module', '--eval', program];
  expect(execFileSync(process.execPath, args, { encoding: 'utf8', env: { NO_COLOR: '1' } })).toBe('true\nfalse\n');
});
