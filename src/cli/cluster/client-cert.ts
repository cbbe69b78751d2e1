import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SecurityDefinition } from '../../api/starling.js';
import { reasonOf } from '../../compose/notation/files.js';
import { duration } from '../../compose/notation/values.js';
import { systemRandom } from '../../runtime/random.js';
import { type Command, flag } from '../command.js';
import { CliError } from '../errors.js';

export const clientCert: Command = {
  name: 'client-cert',
  args: '<folder>',
  summary: "Write credentials for --host. They have a manager's rights, and only a rotation of the root revokes them",
  examples: ['cluster client-cert ~/.starling --for 168h'],
  flags: [flag('--for <duration>', 'how long they last (default: 24h)')],
  async run(context, [folder = ''], flags) {
    const [{ createCsr, newKeyPair }, { X509Certificate }] = await Promise.all([
      import('../../ca/signing.js'),
      import('node:crypto'),
    ]);
    const pair = newKeyPair(systemRandom);
    const request = { csr: createCsr(pair), duration: flags.parsed('for', duration) };
    const { certificate, root } = await context.client(SecurityDefinition).issueClientCertificate(request);
    try {
      mkdirSync(folder, { recursive: true, mode: 0o700 });
      for (const [name, content] of Object.entries({ 'ca.pem': root, 'cert.pem': certificate, 'key.pem': pair.pem })) {
        // A file that is there already would keep its own mode.
        rmSync(join(folder, name), { force: true });
        writeFileSync(join(folder, name), content, { mode: 0o600, flag: 'wx' });
      }
    } catch (error) {
      throw new CliError(`cannot write to ${folder}: ${reasonOf(error)}`);
    }
    const until = new Date(new X509Certificate(certificate).validTo).toISOString();
    context.print(
      `Valid until ${until}. Use them with:`,
      '',
      `    SWARM_CERT_PATH=${folder} swarmctl --host tcp://MANAGER:2377 node ls`,
    );
  },
};
