import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { isSet, leafFields } from '../../../test/support/proto-fields.js';
import { flagsOf } from '../../../test/support/swarmctl.js';
import * as api from '../../api/swarmkit.js';
import { copyOf } from '../../compose/notation/spec.js';
import { applyClusterFlags } from '../cluster/update.js';
import { networkSpec } from '../network/create.js';
import { volumeSpec } from '../volume/create.js';
import { pluginOf } from './flags/plugin.js';
import { registryAuthFor } from './registry-auth.js';
import { applySettings, newSpec } from './spec.js';

const dir = mkdtempSync(join(tmpdir(), 'swarmctl-'));
afterAll(() => rmSync(dir, { recursive: true }));

function file(name, content) {
  writeFileSync(join(dir, name), content);
  return join(dir, name);
}

async function created(line, env = {}) {
  const spec = newSpec();
  applySettings(spec, await flagsOf(`service create ${line}`), env);
  return copyOf(spec);
}

async function updated(first, line) {
  const spec = await created(first);
  applySettings(spec, await flagsOf(`service update web ${line}`), {});
  return copyOf(spec);
}

const container = async (line) => (await created(line)).task.container;

function unsetFields(message, specs) {
  const unset = leafFields(message).filter(({ path }) => !specs.some((spec) => isSet(spec, path)));
  return unset.map(({ path }) => path.join('.'));
}

describe('every field of a spec has a flag', () => {
  test('services', async () => {
    const rollout = (kind) =>
      `--${kind}-parallelism 2 --${kind}-delay 1s --${kind}-on-failure continue --${kind}-monitor 1s
       --${kind}-max-failure-ratio 0.5 --${kind}-order start-first`;
    const specs = await Promise.all([
      created(`--name web --label a=b --index k=v --replicas 2 --image nginx --command sh --args a --hostname h
        --env A=1 --container-label a=b -w /w -u u --group g --init --tty --open-stdin --read-only --stop-signal INT
        --stop-grace-period 1s --extra-host a:192.0.2.1 --dns 192.0.2.1 --dns-search s --dns-option o --sysctl a=b
        --health-cmd true --health-interval 1s --health-timeout 1s --health-retries 1 --health-start-period 1s
        --health-start-interval 1s --isolation process --pids-limit 1 --cap-add chown --cap-drop kill
        --ulimit nofile=1:2 --oom-score-adj -5 --secret src=s,uid=1,gid=1 --config src=c,uid=1,gid=1
        --no-new-privileges --seccomp ${file('seccomp.json', '{}')} --apparmor disabled
        --selinux user=u,role=r,type=t,level=l,disable --credential-spec config://c
        --mount type=bind,src=/a,dst=/a,ro,consistency=cached,bind-propagation=shared,bind-create-src,bind-nonrecursive
        --mount type=bind,src=/a,dst=/b,bind-recursive=writable --mount type=bind,src=/a,dst=/c,bind-recursive=readonly
        --mount dst=/d,volume-nocopy,volume-label=a=b,volume-driver=d,volume-opt=a=b,volume-subpath=s
        --tmpfs /e:size=1m,mode=700,exec --cpu-limit 1 --memory-limit 1g --cpu-reservation 1 --memory-reservation 1g
        --generic-resources gpu=1 --memory-swap 1g --memory-swappiness 1 --restart-delay 1s --restart-max-attempts 1
        --restart-window 1s --constraint a==b --placement-pref spread=a --platform linux/arm64 --replicas-max-per-node 1
        --log-driver d --log-opt a=b --network name=n,alias=a,ip=10.0.0.9,driver-opt=a=b --resource-ref secret=x
        --endpoint-mode dnsrr --ports http:80/udp:8080/udp ${rollout('update')} ${rollout('rollback')}`),
      created('--mode global --credential-spec file://f'),
      created('--mode replicated-job --credential-spec registry://r'),
      created('--mode global-job --plugin example/plugin'),
      updated('--image nginx', '--force'),
    ]);
    const WITHOUT_A_FLAG = [
      // Looked up from the name, or read from `docker login`, when the command runs.
      /^task\.container\.(secrets\.secretId|configs\.configId|pullOptions\.registryAuth)$/,
      // Only a node makes these, for `docker run --network`.
      /^task\.attachment\./,
      // Superseded by task.networks.
      /^networks\./,
      // Nothing enforces a limit on these, and a task may only ask for a count.
      /^task\.resources\.(limits\.generic|reservations\.generic\.namedResourceSpec)\./,
    ];
    const unset = unsetFields('ServiceSpec', specs);
    expect(unset.filter((path) => !WITHOUT_A_FLAG.some((pattern) => pattern.test(path)))).toEqual([]);
    expect(unsetFields('ServiceSpec', [newSpec()]).length).toBeGreaterThan(130);
  });

  test('networks', async () => {
    const flags = await flagsOf(`network create -l a=b -d overlay -o a=b --ipv6 --internal --attachable --ingress
      --config-from c --ipam-driver d --ipam-opt a=b --subnet 10.0.0.0/24 --gateway 10.0.0.9 --ip-range 10.0.0.0/25
      --aux-address a=10.0.0.3`);
    expect(unsetFields('NetworkSpec', [networkSpec('n', flags)])).toEqual([
      'annotations.indices.key',
      'annotations.indices.val',
    ]);
  });

  test('volumes', async () => {
    const spec = async (line) => volumeSpec('v', await flagsOf(`volume create v -d csi ${line}`));
    const specs = [
      await spec('--type block'),
      await spec(`-o a=b -l a=b --group g --scope multi --sharing all --fs-type xfs --mount-flag ro --secret a:b
        --required-bytes 1g --limit-bytes 2g --topology-required a=b --topology-preferred a=b --availability pause`),
    ];
    expect(unsetFields('VolumeSpec', specs)).toEqual(['annotations.indices.key', 'annotations.indices.val']);
  });

  test('the cluster', async () => {
    const spec = api.ClusterSpec.create({ annotations: { name: 'default' } });
    const line = `cluster update --taskhistory 1 --heartbeatperiod 1s --certexpiry 1h --log-driver d --log-opt a=b
      --external-ca protocol=cfssl,url=https://ca,cacert=${file('ca.pem', 'x')},a=b --autolock --snapshot-interval 1
      --max-snapshots 1 --slow-follower-entries 1 --label a=b`;
    applyClusterFlags(spec, await flagsOf(line));
    // Acceptance policies are obsolete, ticks are swarmd's flags, and `cluster ca` sets the signing root.
    const elsewhere = /^(annotations\.indices|acceptancePolicy)\.|Tick$|\.signingCa|forceRotate|\.protocol$/;
    expect(unsetFields('ClusterSpec', [spec]).filter((path) => !elsewhere.test(path))).toEqual([]);
  });
});

describe("SwarmKit's notations", () => {
  test('lists split at commas, except in quotes and in a value', async () => {
    const { command, args, env } = await container(
      `--command sh,-c --args '"echo a,b",c' --args d --env A=1,B=2 --env 'C=x,y' --env '"D=1,E=2"'`,
    );
    expect({ command, args, env }).toEqual({
      command: ['sh', '-c'],
      args: ['echo a,b', 'c', 'd'],
      env: ['A=1', 'B=2', 'C=x,y', 'D=1,E=2'],
    });
    const { annotations } = await created('--label starling.depends-on=db,cache,tier=web');
    expect(annotations.labels).toEqual({ 'starling.depends-on': 'db,cache', tier: 'web' });
  });

  test('--ports publishes on the host, and --publish on the mesh', async () => {
    const { ports } = (await created('--ports dns:53/udp:5353/udp,web:80 -p 8000-8001:80-81')).endpoint;
    expect(
      ports.map((port) => [port.name, port.publishedPort, port.targetPort, port.protocol, port.publishMode]),
    ).toEqual([
      ['', 8000, 80, 0, 0],
      ['', 8001, 81, 0, 0],
      ['dns', 5353, 53, 1, 1],
      ['web', 0, 80, 0, 1],
    ]);
  });

  test('mounts and secrets', async () => {
    const { mounts, secrets } = await container(
      '--bind /a:/b --volume /v --tmpfs /t:size=2k,mode=1777,/u --secret a,b:c',
    );
    expect(mounts).toMatchObject([
      { type: api.Mount_Type.BIND, source: '/a', target: '/b' },
      { type: api.Mount_Type.VOLUME, source: '', target: '/v' },
      { type: api.Mount_Type.TMPFS, target: '/t', tmpfsOptions: { sizeBytes: 2048, mode: 0o1777 } },
      { type: api.Mount_Type.TMPFS, target: '/u' },
    ]);
    expect(secrets.map(({ secretName, file }) => [secretName, file.name, file.mode])).toEqual([
      ['a', 'a', 0o444],
      ['b', 'c', 0o444],
    ]);
  });

  test('a switch takes =false, and a value may look like one', async () => {
    expect(await container('--init=false --tty=true --args --tty=false')).toMatchObject({
      init: false,
      tty: true,
      args: ['--tty=false'],
    });
  });
});

describe('updates', () => {
  test('a list flag replaces, and -add and -rm edit', async () => {
    const env = async (line) => (await updated('--env A=1,B=2', line)).task.container.env;
    expect(await env('--env C=3')).toEqual(['C=3']);
    expect(await env("--env ''")).toEqual([]);
    expect(await env('--env-add A=9 --env-add C=3,D=4')).toEqual(['A=9', 'B=2', 'C=3,D=4']);
    expect(await env('--env-rm A')).toEqual(['B=2']);
    await expect(env('--env-rm Z')).rejects.toThrow('--env-rm: the service has no "Z"');
  });

  test('what no flag names stays as it is', async () => {
    const first = '--image a --log-driver d --log-opt a=b -p 80:80 --endpoint-mode dnsrr --update-delay 1s';
    const expected = await created(first);
    expected.replicated.replicas = 4;
    expect(await updated(first, '--replicas 4')).toEqual(expected);
  });

  test('secrets and capabilities, by both sets of names', async () => {
    const spec = await updated(
      '--secret a,b --cap-drop chown',
      '--rm-secret a --secret-add src=c,target=b --add-capability CHOWN --cap-drop kill',
    );
    expect(spec.task.container).toMatchObject({
      secrets: [{ secretName: 'c', file: { name: 'b' } }],
      capabilityAdd: ['CAP_CHOWN'],
      capabilityDrop: ['CAP_KILL'],
    });
  });

  test('a delay alone does not update all tasks at once', async () => {
    expect((await created('--update-delay 1s')).update.parallelism).toBe(1);
  });

  test("a plugin's other settings stay", async () => {
    const spec = await updated('--plugin a/b:1 --plugin-alias b --plugin-env A=1', '--plugin a/b:2');
    expect(pluginOf(spec)).toMatchObject({ remote: 'a/b:2', name: 'b', env: ['A=1'] });
  });
});

test('variables come from files and from the caller, and flags win', async () => {
  const spec = await created(`--env-file ${file('env', '\ufeffA=1\r\nB="2"\r\nC=3\r\n')} -e C=4 -e D`, { D: '5' });
  expect(spec.task.container.env.toSorted()).toEqual(['A=1', 'B="2"', 'C=4', 'D=5']);
});

test.each([
  ['--replicas -1', 'invalid value "-1" for --replicas: expected a whole number of 0 or more'],
  ['--memory-limit 5x', 'expected a size such as 512m'],
  ['--restart-delay 5', 'expected a duration'],
  ['--mode global --replicas 2', 'a global service has one task on each node'],
  ['--mount type=bind,sorce=/a,dst=/b', 'unknown key "sorce"'],
  ['--mount type=bind,src=/a,dst=/b,tmpfs-size=1m', 'tmpfs-* options need type=tmpfs'],
  ['-p 70000:80', 'from 0 to 65535'],
  ['-p 127.0.0.1:80:80', 'starling.publish-address=127.0.0.1'],
  ['--log-opt a=b', '--log-opt needs --log-driver'],
  ['--no-healthcheck --health-cmd x', 'not both'],
  ['--image a --plugin b', 'containers or a plugin, not both'],
])('%s is refused', async (line, message) => {
  await expect(created(line)).rejects.toThrow(message);
});

test("--with-registry-auth sends only the login of the image's registry", () => {
  const auth = (login) => ({ auth: Buffer.from(login).toString('base64') });
  const auths = { 'https://index.docker.io/v1/': auth('hub:a:b'), 'example.com:5000': auth('me:pw') };
  file('config.json', JSON.stringify({ auths }));
  const login = (image) => JSON.parse(Buffer.from(registryAuthFor(image, { DOCKER_CONFIG: dir }), 'base64').toString());
  expect(login('nginx')).toEqual({ username: 'hub', password: 'a:b', serveraddress: 'https://index.docker.io/v1/' });
  expect(login('example.com:5000/app').username).toBe('me');
  expect(registryAuthFor('example.com/app', { DOCKER_CONFIG: dir })).toBeUndefined();
});
