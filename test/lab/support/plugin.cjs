// An Engine plugin for volumes and logs. Its one volume holds the body of each call that it has had.
const { createReadStream, mkdirSync, readFileSync, writeFileSync } = require('node:fs');
const { createServer } = require('node:http');
const { json } = require('node:stream/consumers');

const Mountpoint = '/data/calls';
const volumes = new Set();

process.on('SIGTERM', () => process.exit());
mkdirSync(Mountpoint, { recursive: true });
writeFileSync(`${Mountpoint}/env`, `${readFileSync('/release')} ${process.env.GREETING}`);

createServer(async (request, response) => {
  const body = await json(request).catch(() => ({}));
  const method = request.url.slice(1);
  writeFileSync(`${Mountpoint}/${method}`, JSON.stringify(body));
  if (method === 'VolumeDriver.Create') volumes.add(body.Name);
  if (method === 'LogDriver.StartLogging') createReadStream(body.File).resume();
  const Err = method === 'VolumeDriver.Get' && !volumes.has(body.Name) ? 'no such volume' : '';
  response.end(JSON.stringify({ Err, Mountpoint, Volume: { Name: body?.Name }, Capabilities: { Scope: 'local' } }));
}).listen('/run/docker/plugins/calls.sock');
