// What `npm run chaos` does to the hosts. A fault resolves with the function that undoes it.
// `goalMs` is the longest gap allowed. Two faults can go together if they have nothing in `uses` in common.
import { spawn } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { eventually } from '../support/wait.js';

const NAME_SERVER = '$(cat /run/starling-network/dns.sock.pid)';

async function powerOn(site) {
  await site.h3.boot();
  if (!site.stock) await site.h3.serving();
}

/** Stops a host's swarmd, and waits for its deputy. */
async function leaveAlone(site, host) {
  await site.stopAgent(host);
  await eventually(() => host.exec('pgrep', 'starling-deputy'), 15_000);
}

export const FAULTS = {
  poweroff: {
    title: '`systemctl poweroff` of a worker',
    goalMs: 0,
    uses: ['h3', 'leader'],
    async apply(site) {
      await site.h3.powerOff();
      return () => powerOn(site);
    },
  },
  'engine-stop': {
    title: 'systemd stops the Engine',
    goalMs: 0,
    uses: ['h3'],
    async apply({ h3 }) {
      await h3.shell('systemctl stop docker.socket docker.service');
      return () => h3.shell('systemctl start docker.socket docker.service');
    },
  },
  'engine-signal': {
    title: 'A signal stops the Engine',
    goalMs: 1000,
    uses: ['h3'],
    async apply({ h3 }) {
      await h3.shell('systemctl kill --kill-whom=main -s TERM docker');
      return () => h3.shell('systemctl start docker');
    },
  },
  'power-cut': {
    title: 'A power cut',
    goalMs: 2000,
    uses: ['h3'],
    async apply(site) {
      await site.h3.crash();
      return () => powerOn(site);
    },
  },
  cable: {
    title: 'A pulled cable',
    goalMs: 2000,
    uses: ['h3'],
    async apply({ h3 }) {
      await h3.cut();
      return h3.heal;
    },
  },
  'leaderless-death': {
    title: 'A container dies with no leader',
    goalMs: 1000,
    uses: ['h3', 'leader'],
    async apply(site) {
      const pid = await site.pidOf(site.h3, 'web');
      await site.stopAgent(site.h1);
      await site.h3.exec('kill', '-KILL', pid);
      return () => site.startAgent(site.h1);
    },
  },
  'silent-swarmd': {
    title: '`swarmd` is stopped for 30 s beside a pinned database',
    goalMs: 0,
    holdMs: 30_000,
    uses: ['h3', 'leader'],
    sparesDatabase: true,
    async apply(site) {
      await site.stopAgent(site.h3);
      return () => site.startAgent(site.h3);
    },
  },
  'unattended-death': {
    title: "A container dies while its host's `swarmd` is stopped",
    goalMs: 1000,
    uses: ['h2', 'h3', 'leader'],
    oursOnly: true,
    sparesDatabase: true,
    async apply(site) {
      const pid = await site.pidOf(site.h2, 'web');
      await leaveAlone(site, site.h2);
      await site.h2.exec('kill', '-KILL', pid);
      return () => site.startAgent(site.h2);
    },
  },
  'unattended-cable': {
    title: "A peer's cable is pulled while the client's `swarmd` is stopped",
    goalMs: 2000,
    uses: ['h2', 'h3', 'leader'],
    oursOnly: true,
    async apply(site) {
      await leaveAlone(site, site.h2);
      await site.h3.cut();
      return () => site.h3.heal().then(() => site.startAgent(site.h2));
    },
  },
  'hung-names': {
    title: 'The name server hangs',
    goalMs: 3000,
    uses: ['h2'],
    oursOnly: true,
    sparesDatabase: true,
    async apply({ h2 }) {
      await h2.shell(`kill -STOP ${NAME_SERVER}`);
      return async () => {};
    },
  },
  'leaderless-restart': {
    title: '`swarmd` restarts with no leader, no rules and no name server',
    goalMs: 3000,
    uses: ['h2', 'leader'],
    oursOnly: true,
    sparesDatabase: true,
    async apply(site) {
      await site.stopAgent(site.h1);
      await site.h2.shell(
        `systemctl stop starling; nft flush ruleset; kill -KILL ${NAME_SERVER}; systemctl start starling`,
      );
      return () => site.startAgent(site.h1);
    },
  },
  address: {
    title: "A worker's address changes",
    goalMs: 10_000,
    holdMs: 12_000,
    uses: ['h3', 'leader'],
    oursOnly: true,
    sparesDatabase: true,
    async apply({ h3 }) {
      const renumber = (ip) => h3.shell(`ip address flush dev eth0 scope global; ip address add ${ip}/24 dev eth0`);
      await renumber('192.0.2.13');
      return () => renumber(h3.ip);
    },
  },
  drain: {
    title: 'A worker is drained',
    goalMs: 0,
    holdMs: 1000,
    uses: ['h3', 'leader'],
    async apply(site) {
      await site.manage('docker node update --availability drain h3');
      await eventually(async () => (await site.h3.containers()).length === 0);
      return () => site.manage('docker node update --availability active h3');
    },
  },
  update: {
    title: 'A rolling update',
    goalMs: 0,
    holdMs: 0,
    uses: ['h3', 'leader'],
    sparesDatabase: true,
    async apply({ manage }) {
      await manage('docker service update --detach --force --no-resolve-image web');
      const state = () => manage(`docker service inspect --format '{{.UpdateStatus.State}}' web`);
      await eventually(async () => (await state()) === 'completed');
      return async () => {};
    },
  },
  busy: {
    title: 'Every core is busy, and nothing has failed',
    goalMs: 0,
    holdMs: 10_000,
    uses: ['cores'],
    sparesDatabase: true,
    raisesNoAlarm: true,
    async apply() {
      const spin = () => spawn('timeout', ['120', 'sh', '-c', 'while :; do :; done'], { stdio: 'ignore' });
      const spinners = Array.from({ length: 2 * availableParallelism() }, spin);
      return async () => {
        for (const spinner of spinners) spinner.kill();
      };
    },
  },
};
