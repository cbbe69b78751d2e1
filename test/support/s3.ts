// SeaweedFS as an S3 store that checks its keys.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from './cluster.js';
import { attempt } from './commands.js';
import { eventually } from './wait.js';

const isMissing = (program) => spawnSync(program, ['version']).error !== undefined;
export const s3IsMissing = !process.env.CI && ['weed', 'restic'].some(isMissing);

const [accessKey, secretKey] = ['lab-access-key', 'lab-secret-key-9f2c'];

/** `wrapper` is a command that runs it in a lab host's network. Gives restic's variables, and `stop`. */
export async function startS3(dir, { ip = '127.0.0.1', wrapper = [] } = {}) {
  mkdirSync(dir, { recursive: true });
  const identity = {
    name: 'lab',
    credentials: [{ accessKey, secretKey }],
    actions: ['Admin', 'Read', 'Write', 'List'],
  };
  writeFileSync(join(dir, 's3.json'), JSON.stringify({ identities: [identity] }));
  const flags = { dir, ip, 'ip.bind': ip, 'master.telemetry': false, 's3.config': join(dir, 's3.json') };
  Object.assign(flags, { s3: true, 's3.port.iceberg': 0, 'master.volumeSizeLimitMB': 64, 'volume.max': 100 });
  for (const part of ['master', 'volume', 'filer', 's3']) {
    flags[`${part}.port`] = await freePort();
    flags[`${part}.port.grpc`] = await freePort();
  }
  const [command, ...args] = [
    ...wrapper,
    'weed',
    'server',
    ...Object.entries(flags).map(([key, value]) => `-${key}=${value}`),
  ];
  const server = spawn(command, args, { cwd: dir, stdio: 'ignore' });
  const exited = once(server, 'exit');
  const stop = () => (server.kill('SIGKILL') ? exited : undefined);
  const url = `http://${ip}:${flags['s3.port']}`;
  await eventually(
    async () => (await attempt([...wrapper, 'curl', '--silent', '--noproxy', '*', url])).code === 0,
    60_000,
  ).catch(async (error) => {
    await stop();
    throw error;
  });
  const variables = {
    RESTIC_REPOSITORY: `s3:${url}/backups`,
    RESTIC_PASSWORD: 'lab-restic-password-41d7',
    AWS_ACCESS_KEY_ID: accessKey,
    AWS_SECRET_ACCESS_KEY: secretKey,
  };
  return { variables, stop };
}

export const storeText = (variables) =>
  Object.entries(variables)
    .map(([name, value]) => `${name}=${value}\n`)
    .join('');
