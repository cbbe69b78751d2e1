import { spawn } from 'node:child_process';
import { packagePath } from '../../src/runtime/package.js';

export const SWARMD = packagePath('dist/cmd/swarmd.js');
export const SWARMCTL = packagePath('dist/cmd/swarmctl.js');

/** Runs a command to its end, and gives `{ code, stdout, stderr }`. Options: `input`, `env`, `cwd`, `timeout`. */
export function attempt([command, ...args], { input = '', env = {}, timeout = 120_000, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const child = spawn(command, args, { ...options, timeout, env: { ...process.env, ...env } });
    const output = { stdout: '', stderr: '' };
    for (const stream of ['stdout', 'stderr']) {
      child[stream].setEncoding('utf8').on('data', (text) => {
        output[stream] += text;
      });
    }
    child.on('error', reject).on('close', (code) => resolve({ code, ...output }));
    child.stdin.on('error', () => {}).end(input);
  });
}

/** Gives a command's trimmed output, and throws with its error output if it fails. */
export async function run(command, options = {}) {
  const { code, stdout, stderr } = await attempt(command, options);
  if (code !== 0) throw new Error(`${command.join(' ')} exited with ${code}: ${stderr || stdout}`);
  return stdout.trim();
}
