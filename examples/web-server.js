// The example service of `swarmd demo`. It says which replica answered.
import { createServer } from 'node:http';

const { PORT, TASK_SLOT, NODE_NAME, GREETING = 'Hello' } = process.env;

createServer((request, response) => {
  console.log(`${request.method} ${request.url}`);
  // One request to a connection, so that a browser's reload reaches the next replica.
  response.writeHead(200, { 'content-type': 'text/plain; charset=utf-8', connection: 'close' });
  response.end(`${GREETING} from replica ${TASK_SLOT} on ${NODE_NAME}\n`);
}).listen(Number(PORT), '127.0.0.1', () => console.log(`listening on port ${PORT}`));
