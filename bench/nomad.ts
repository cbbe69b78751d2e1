// Nomad as a second peer, for the one row that needs no overlay. It needs `nomad` on PATH, as conda-forge has it.
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../test/support/wait.js';

const START_MS = 60_000;
/** By default an agent looks for a cloud's metadata, for Consul and for Vault. */
const NO_LOOKING_AROUND = 'env_aws,env_gce,env_azure,env_digitalocean,consul,vault';

const configOf = ({ name, ip, dir, engineSocket }, servers) => `
name = "${name}"
data_dir = "${join(dir, 'nomad')}"
bind_addr = "${ip}"
disable_update_check = true
consul { auto_advertise = false, server_auto_join = false, client_auto_join = false }
server {
  enabled = true
  bootstrap_expect = ${servers.length}
  server_join { retry_join = ${JSON.stringify(servers.map((server) => server.ip))}, retry_interval = "1s" }
}
client {
  enabled = true
  network_interface = "eth0"
  cpu_total_compute = 4000
  options = { "fingerprint.denylist" = "${NO_LOOKING_AROUND}", "driver.allowlist" = "docker" }
}
plugin "docker" {
  config { endpoint = "unix://${engineSocket}", disable_log_collection = true }
}
`;

/** Three servers on h1 to h3, each a client too. They end with the lab. Like Swarm, they copy no logs. */
export async function startNomad(lab) {
  const servers = lab.hosts.slice(0, 3);
  const [first] = servers;
  await first.exec('nomad', 'version');
  for (const host of servers) {
    const file = join(host.dir, 'nomad.hcl');
    writeFileSync(file, configOf(host, servers));
    const [program, ...args] = [...(await host.enter()), 'setsid', 'nomad', 'agent', '-config', file];
    spawn(program, args, { stdio: 'ignore' }).unref();
  }
  const address = `http://${first.ip}:4646`;
  const get = async (path) => JSON.parse(await first.exec('busybox', 'wget', '-qO-', `${address}/v1/${path}`));
  const isReady = ({ Status, Drivers }) => Status === 'ready' && Drivers.docker?.Healthy;
  await eventually(async () => (await get('nodes')).filter(isReady).length === servers.length, START_MS);
  return {
    /** Its containers join the default bridge of h1. */
    runOnFirstHost(Count, image, [command, ...args]) {
      const task = {
        ...{ Name: 'web', Driver: 'docker', Config: { image, command, args } },
        ...{ Resources: { CPU: 20, MemoryMB: 32 }, LogConfig: { Disabled: true } },
      };
      const Constraints = [{ LTarget: `\${node.unique.name}`, RTarget: first.name, Operand: '=' }];
      const file = join(first.dir, 'job.json');
      const TaskGroups = [{ Name: 'web', Count, Tasks: [task] }];
      writeFileSync(file, JSON.stringify({ Job: { ID: 'web', Constraints, TaskGroups } }));
      return first.exec('nomad', 'job', 'run', '-address', address, '-detach', '-json', file);
    },
    countRunning: async () => (await get('job/web/summary')).Summary.web.Running,
  };
}
