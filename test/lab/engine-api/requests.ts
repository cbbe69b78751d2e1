// The requests that the differential test sends to stock Swarm and to Starling alike.

import { ACCEPTED, everything, minimal, REFUSED, talker } from '../../support/docker-specs.js';
import { filters, httpApi, jsonLines } from '../../support/http.js';
import { eventually as waitFor } from '../../support/wait.js';

const eventually = (check) => waitFor(check, 20_000);
const base64 = (text) => Buffer.from(text).toString('base64');
const names = (objects) => objects.map((each) => each.Spec?.Name ?? each.Name ?? each.Description?.Hostname).sort();
const count = (objects) => objects.length;

/** Records each answer under a name. `view` picks the part of a good answer that is compared. */
function recorder(socket, version) {
  const answers = new Map();
  const api = httpApi(socket, `/v${version}`);
  async function keep(name, pending, view = (json, _reply) => json) {
    const reply = await pending;
    if (answers.has(name)) throw new Error(`two requests are named ${name}`);
    const body = reply.status < 300 ? view(reply.json ?? reply.text, reply) : reply.json?.message;
    answers.set(name, { status: reply.status, body });
    return reply.json;
  }
  const get = (path, view = undefined) => keep(`GET ${decodeURIComponent(path)}`, api.get(path), view);
  /** Retries when the cluster itself has changed the object in between. */
  const update = (name, path, change, query = '') =>
    keep(
      name,
      eventually(async () => {
        const { Spec, Version } = (await api.get(path)).json;
        const reply = await api.post(`${path}/update?version=${Version.Index}${query}`, change(Spec));
        return !reply.text.includes('out of sequence') && reply;
      }),
    );
  return { socket, answers, api, keep, get, update };
}

const INIT = { ListenAddr: '0.0.0.0:2377', AdvertiseAddr: 'eth0' };

async function beforeInit({ api, keep }) {
  for (const path of [
    '/swarm',
    '/swarm/unlockkey',
    '/nodes',
    '/services',
    '/tasks',
    '/secrets',
    '/configs',
    '/services/x',
  ]) {
    await keep(`inactive: ${path}`, api.get(path));
  }
  await keep('inactive: info', api.get('/info'), ({ Swarm }) => Swarm);
  await keep('inactive: leave', api.post('/swarm/leave'));
  await keep('inactive: unlock', api.post('/swarm/unlock', { UnlockKey: 'x' }));
  await keep('inactive: overlay', api.post('/networks/create', { Name: 'x', Driver: 'overlay' }));
  const wrong = {
    'no listen address': { ListenAddr: '' },
    'listen on a name': { ListenAddr: 'nowhere:2377' },
    'advertise zero': { AdvertiseAddr: '0.0.0.0' },
    'advertise no interface': { AdvertiseAddr: 'eth9' },
    'data path with port': { DataPathAddr: '192.0.2.1:1' },
    'data path port': { DataPathPort: 80 },
    'subnet size': { DefaultAddrPool: ['10.0.0.0/8'], SubnetSize: 30 },
    'pool too small': { DefaultAddrPool: ['10.0.0.0/26'], SubnetSize: 24 },
    'spec name': { Spec: { Name: 'mine' } },
  };
  for (const [name, change] of Object.entries(wrong))
    await keep(`init: ${name}`, api.post('/swarm/init', { ...INIT, ...change }));
  await keep('join: no address', api.post('/swarm/join', { ListenAddr: '0.0.0.0' }));
  await keep('inactive: info after failures', api.get('/info'), ({ Swarm }) => Swarm);
}

async function swarm({ api, keep, get, update }) {
  const Spec = { Labels: { env: 'lab' }, Orchestration: { TaskHistoryRetentionLimit: 3 }, Raft: { ElectionTick: 0 } };
  await keep('init', api.post('/swarm/init', { ...INIT, DefaultAddrPool: ['10.20.0.0/16'], SubnetSize: 25, Spec }));
  await eventually(async () => (await api.get('/nodes')).json[0].Status.State === 'ready');
  await keep('init again', api.post('/swarm/init', INIT));
  await keep('join as a member', api.post('/swarm/join', { ...INIT, RemoteAddrs: ['192.0.2.1'] }));
  await get('/swarm');
  await get('/info', ({ Swarm }) => Swarm);
  await get('/_ping');
  await get('/swarm/unlockkey');
  await keep('unlock when not locked', api.post('/swarm/unlock', { UnlockKey: 'x' }));
  await keep('leave as the last manager', api.post('/swarm/leave'));
  await keep('swarm: no version', api.post('/swarm/update', {}));
  await keep('swarm: stale', api.post('/swarm/update?version=1', (await api.get('/swarm')).json.Spec));
  await keep('swarm: bad flag', api.post('/swarm/update?version=1&rotateWorkerToken=maybe', {}));
  const settings = { EncryptionConfig: { AutoLockManagers: true }, CAConfig: { NodeCertExpiry: 365 * 864e11 } };
  await update('swarm: update', '/swarm', (spec) => ({ ...spec, ...settings }), '&rotateWorkerToken=true');
  await keep('swarm: updated', api.get('/swarm'));
  await keep('swarm: unlock key', api.get('/swarm/unlockkey'));
  await update('swarm: short expiry', '/swarm', (spec) => ({ ...spec, CAConfig: { NodeCertExpiry: 1e9 } }));
}

async function nodes({ api, keep, get, update }) {
  // Each kind of node reports its own network drivers and data path.
  const view = (node) => ({
    ...node,
    Description: { ...node.Description, Engine: node.Description.Engine.EngineVersion },
  });
  const [{ ID, Description }] = await get('/nodes', (all) => all.map(view));
  await keep('node by name', api.get(`/nodes/${Description.Hostname}`), view);
  await keep('node by prefix', api.get(`/nodes/${ID.slice(0, 8)}`), view);
  await get('/nodes/nobody');
  await get(`/nodes?${filters({ membership: ['accepted'] })}`, count);
  await update('node: update', `/nodes/${ID}`, (spec) => ({ ...spec, Labels: { zone: 'a' } }));
  await keep('node: updated', api.get(`/nodes/${ID}`), view);
  for (const each of [
    { role: ['manager'] },
    { role: ['worker'] },
    { role: ['boss'] },
    { 'node.label': ['zone=a'] },
    { 'node.label': ['zone=b'] },
    { label: ['zone'] },
    { name: ['h'] },
    { colour: ['red'] },
  ]) {
    await get(`/nodes?${filters(each)}`, count);
  }
  await update('node: no role', `/nodes/${ID}`, () => ({ Availability: 'active' }));
  await update('node: bad availability', `/nodes/${ID}`, (spec) => ({ ...spec, Availability: 'busy' }));
  await update('node: demote the last manager', `/nodes/${ID}`, (spec) => ({ ...spec, Role: 'worker' }));
  await keep(
    'node: bad version',
    api.post(`/nodes/${ID}/update?version=x`, { Role: 'manager', Availability: 'active' }),
  );
  await keep('node: remove a manager', api.delete(`/nodes/${ID}`));
  await keep('node: remove nobody', api.delete('/nodes/nobody'));
}

async function files({ api, keep, get, update }, kind, Name) {
  const spec = { Name, Labels: { a: 'b' }, Data: base64('hunter2') };
  const { ID } = await keep(`${kind}: create`, api.post(`/${kind}/create`, spec));
  await keep(
    `${kind}: template`,
    api.post(`/${kind}/create`, { ...spec, Name: `${Name}-2`, Labels: null, Templating: { Name: 'golang' } }),
  );
  for (const [name, change] of Object.entries({
    again: {},
    empty: { Name: 'x', Data: '' },
    'bad name': { Name: 'a b' },
    'bad base64': { Name: 'x', Data: '!' },
  })) {
    await keep(`${kind}: ${name}`, api.post(`/${kind}/create`, { ...spec, ...change }));
  }
  for (const term of [Name, `${Name}-2`, 'none']) await get(`/${kind}/${term}`);
  await keep(`${kind}: by prefix`, api.get(`/${kind}/${ID.slice(0, 10)}`));
  for (const each of [
    {},
    { name: [Name] },
    { name: [`${Name}-`] },
    { label: ['a=b'] },
    { label: { a: true } },
    { colour: ['red'] },
  ]) {
    await get(`/${kind}?${filters(each)}`, names);
  }
  await update(`${kind}: relabel`, `/${kind}/${Name}`, (old) => ({ ...old, Labels: { c: 'd' } }));
  await update(`${kind}: new data`, `/${kind}/${Name}`, (old) => ({ ...old, Data: base64('other') }));
  await keep(`${kind}: no version`, api.post(`/${kind}/${Name}/update`, spec));
  await keep(`${kind}: relabelled`, api.get(`/${kind}/${Name}`));
  await keep(`${kind}: remove`, api.delete(`/${kind}/${Name}-2`));
  await keep(`${kind}: remove again`, api.delete(`/${kind}/${Name}-2`));
  return ID;
}

async function networks({ api, keep, get }) {
  const IPAM = { Config: [{ Subnet: '10.9.0.0/24', IPRange: '10.9.0.0/25', Gateway: '10.9.0.254' }] };
  const create = (name, body) =>
    keep(`network: ${name}`, api.post('/networks/create', { CheckDuplicate: true, ...body }));
  const { Id } = await create('create', { Name: 'front', Driver: 'overlay', Labels: { a: 'b' } });
  await create('with a subnet', { Name: 'back', Driver: 'overlay', Internal: true, IPAM, Options: { k: 'v' } });
  await create('local', { Name: 'local' });
  await create('again', { Name: 'front', Driver: 'overlay' });
  await create('local with a cluster name', { Name: 'front' });
  await create('predefined', { Name: 'host', Driver: 'overlay' });
  await create('second ingress', { Name: 'other', Driver: 'overlay', Ingress: true });
  await create('bad subnet', { Name: 'x', Driver: 'overlay', IPAM: { Config: [{ Subnet: 'ten' }] } });
  await eventually(async () => (await api.get('/networks/back')).json.Driver === 'overlay');
  for (const term of ['front', 'back', 'nowhere', 'front?scope=local', 'front?verbose=maybe'])
    await get(`/networks/${term}`);
  await keep('network by prefix', api.get(`/networks/${Id.slice(0, 10)}`));
  await get('/networks/local', ({ Name, Scope, Driver }) => ({ Name, Scope, Driver }));
  await get(`/networks?${filters({ label: ['a=b'] })}`);
  for (const each of [
    { scope: ['swarm'] },
    { driver: ['overlay'] },
    { name: ['front'] },
    { type: ['builtin'] },
    { type: ['odd'] },
    { colour: ['red'] },
  ]) {
    await get(`/networks?${filters(each)}`, names);
  }
}

async function services({ api, keep, get, update, socket }, secretId, configId) {
  const specs = [everything(secretId, configId), ...ACCEPTED];
  for (const spec of specs) await keep(`create ${spec.Name ?? spec.name}`, api.post('/services/create', spec));
  for (const name of ['everything', 'on-host']) {
    await eventually(async () => (await api.get(`/services/${name}`)).json.Endpoint.VirtualIPs);
  }
  for (const spec of specs) await get(`/services/${spec.Name ?? spec.name}`);
  for (const name of ['bare', 'empties', 'everything'])
    await get(`/services/${name}?insertDefaults=true`, ({ Spec }) => Spec);
  for (const [name, spec] of Object.entries(REFUSED)) await keep(`refuse: ${name}`, api.post('/services/create', spec));
  for (const path of ['/services/none', '/services/bare?insertDefaults=maybe', '/services?filters=nonsense'])
    await get(path);
  for (const each of [
    {},
    { name: ['e'] },
    { mode: ['global'] },
    { mode: ['replicated-job', 'global-job'] },
    { label: ['b=2'] },
    { label: ['b=3'] },
    { colour: ['red'] },
  ]) {
    await get(`/services?${filters(each)}`, names);
  }
  await update('rollback with no history', '/services/empties', (spec) => spec, '&rollback=previous');
  await update('update', '/services/empties', (spec) => ({ ...spec, Labels: { n: '1' } }));
  await keep('updated', api.get('/services/empties'), ({ Spec, PreviousSpec }) => ({ Spec, PreviousSpec }));
  await update('rollback', '/services/empties', (spec) => spec, '&rollback=previous');
  await keep('rolled back', api.get('/services/empties'), ({ Spec, PreviousSpec }) => ({ Spec, PreviousSpec }));
  await update('rename', '/services/empties', (spec) => ({ ...spec, Name: 'other' }));
  await update('change of mode', '/services/empties', (spec) => ({ ...spec, Mode: { Global: {} } }));
  await update('bad rollback', '/services/empties', (spec) => spec, '&rollback=twice');
  await keep('stale update', api.post('/services/empties/update?version=1', minimal('empties')));
  await keep('update without version', api.post('/services/empties/update', minimal('empties')));
  await keep('update nothing', api.post('/services/none/update?version=1', minimal('none')));
  for (const path of ['/secrets/key', '/configs/site', '/networks/front'])
    await keep(`in use: ${path}`, api.delete(path));
  await keep('remove a service', api.delete('/services/job'));
  await keep('remove it again', api.delete('/services/job'));
  const old = httpApi(socket, '/v1.29');
  await keep(
    'unpinned image',
    old.post('/services/create', minimal('old', { TaskTemplate: { ContainerSpec: { Image: '127.0.0.1:1/app' } } })),
  );
  await keep(
    'templating before 1.37',
    old.post('/secrets/create', { Name: 'x', Data: 'eA==', Templating: { Name: 'golang' } }),
  );
}

async function tasks({ api, keep, get }) {
  const spec = talker('talker', { Image: (await api.get('/images/busybox/json')).json.Id });
  await api.post('/services/create', {
    ...spec,
    TaskTemplate: { ...spec.TaskTemplate, Networks: [{ Target: 'back' }] },
  });
  const mine = `/tasks?${filters({ service: ['talker'] })}`;
  const [task] = await eventually(async () => {
    const { json } = await api.get(mine);
    return json[0]?.Status.State === 'running' && json;
  });
  await get(mine);
  await keep('task by prefix', api.get(`/tasks/${task.ID.slice(0, 10)}`));
  await get('/tasks/none');
  for (const each of [
    { 'desired-state': ['shutdown'] },
    { 'desired-state': ['asleep'] },
    { name: ['talker.1'] },
    { label: ['tier=web'] },
    { '_up-to-date': ['true'] },
    { node: ['nobody'] },
    { service: ['none'] },
    { colour: ['red'] },
  ]) {
    await get(`/tasks?${filters({ service: ['talker'], ...each })}`, count);
  }
  await get(`/services?status=true&${filters({ name: ['talker'] })}`, ([{ ServiceStatus }]) => ServiceStatus);
  await eventually(async () => (await api.get('/services/talker/logs?stderr=1')).text.includes('err'));
  for (const query of [
    'stdout=1&stderr=1',
    'stderr=1',
    'stdout=1&details=1&timestamps=1',
    'stdout=1&stderr=1&tail=1',
    'stdout=1&tail=0',
    'stdout=1&since=4000000000',
    '',
    'stdout=1&tail=some',
  ]) {
    await get(`/services/talker/logs?${query}`);
  }
  await keep('task logs', api.get(`/tasks/${task.ID}/logs?stdout=1`));
  await get('/services/none/logs?stdout=1');
}

async function events({ api, keep, update }) {
  const since = Date.now() / 1000;
  await api.post('/services/create', minimal('watched'));
  await update('event: new image', '/services/watched', (spec) => ({
    ...spec,
    TaskTemplate: { ContainerSpec: { Image: 'busybox:v2' } },
  }));
  await api.post('/secrets/create', { Name: 'watched', Data: 'eA==' });
  await api.post('/configs/create', { Name: 'watched', Data: 'eA==' });
  await api.post('/networks/create', { Name: 'watched', Driver: 'overlay' });
  await api.post('/volumes/create', { Name: 'watched' });
  for (const kind of ['services', 'secrets', 'configs', 'volumes', 'networks']) await api.delete(`/${kind}/watched`);
  const read = (each) => api.get(`/events?since=${since}&until=${Date.now() / 1000}&${filters(each)}`);
  // Stock's events come a moment after its answers, so that of an earlier network may fall in this span too.
  await eventually(async () => (await read({ type: ['network'], event: ['remove'] })).text.includes('watched'));
  const lines = (_json, { text }) => jsonLines(text);
  await keep(
    'events: created and removed',
    read({ service: ['watched'], event: ['create', 'remove', 'destroy'] }),
    lines,
  );
  await keep('events: changed image', read({ label: ['image.new'] }), lines);
  await keep('events: of one type', read({ type: ['secret'], scope: ['swarm'] }), lines);
  await keep('events: bad span', api.get('/events?since=20&until=10'));
}

async function leave({ api, keep }) {
  await keep('prune', api.post('/networks/prune'), ({ NetworksDeleted }) => NetworksDeleted.sort());
  await keep('leave', api.post('/swarm/leave?force=true'));
  await keep('left: info', api.get('/info'), ({ Swarm }) => Swarm);
  await keep('left: containers', api.get('/containers/json?all=1'));
}

/** Gives each request's name with its `{ status, body }`. */
export async function sendEverything(socket, version) {
  const to = recorder(socket, version);
  await beforeInit(to);
  await swarm(to);
  await nodes(to);
  const [secretId, configId] = [await files(to, 'secrets', 'key'), await files(to, 'configs', 'site')];
  await networks(to);
  await services(to, secretId, configId);
  await tasks(to);
  await events(to);
  await leave(to);
  return to.answers;
}
