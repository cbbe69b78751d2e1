// A secret driver. Usage: node secrets.js SOCKET
// A secret's label `per-task` gives each task a value of its own, and `fail` is answered with that error.
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';

function answer(route, body) {
  if (route === '/Plugin.Activate') return { Implements: ['secretprovider'] };
  const { SecretName, SecretLabels = {}, TaskName, ServiceName } = JSON.parse(body);
  if (SecretLabels.fail) return { Err: SecretLabels.fail };
  const DoNotReuse = 'per-task' in SecretLabels;
  const value = `value of ${SecretName} for ${DoNotReuse ? TaskName : ServiceName}`;
  return { Value: Buffer.from(value).toString('base64'), DoNotReuse };
}

createServer(async (request, response) =>
  response.end(JSON.stringify(answer(request.url, await text(request)))),
).listen(process.argv[2], () => console.log('listening'));
