// Secrets and configs.
import { invalidArgument } from '../../api/errors.js';
import type { Driver } from '../../api/swarmkit.js';
import { NO_CONTENT, OK } from '../../http/reply.js';
import { type Context, controlOf } from '../cluster.js';
import { config, configSpec, secret, secretSpec } from '../convert/secret.js';
import { formatVersion } from '../convert/version.js';
import type { Routes } from '../http/handler.js';
import { listReply, objectReply } from '../http/replies.js';
import type { ApiRequest } from '../http/request.js';
import { find } from '../lookup.js';

function checkTemplating(kind: string, templating: Driver | undefined, { version }: ApiRequest): void {
  if (!templating || version >= 37) return;
  throw invalidArgument(`${kind} templating is not supported on the specified API version: ${formatVersion(version)}`);
}

function filtersOf({ query }: ApiRequest) {
  const given = query.filters(['name', 'names', 'id', 'label']);
  return { filters: { ...given.common(), names: given.get('names') } };
}

export function secretRoutes(context: Context): Routes {
  return {
    'GET /secrets': async (request) =>
      listReply(secret, (await controlOf(context, request).listSecrets(filtersOf(request))).secrets, request.version),

    'GET /secrets/:id': async (request, id) =>
      objectReply(secret, await find(controlOf(context, request), 'secret', id), request.version),

    'POST /secrets/create': async (request) => {
      const spec = await request.read(secretSpec);
      checkTemplating('secret', spec.templating, request);
      return { status: 201, json: { ID: (await controlOf(context, request).createSecret({ spec })).secret?.id } };
    },

    'POST /secrets/:id/update': async (request, id) => {
      const [spec, secretVersion] = [await request.read(secretSpec), request.query.version('secret')];
      const control = controlOf(context, request);
      await control.updateSecret({ secretId: (await find(control, 'secret', id)).id, secretVersion, spec });
      return OK;
    },

    'DELETE /secrets/:id': async (request, id) => {
      const control = controlOf(context, request);
      await control.removeSecret({ secretId: (await find(control, 'secret', id)).id });
      return NO_CONTENT;
    },
  };
}

export function configRoutes(context: Context): Routes {
  return {
    'GET /configs': async (request) =>
      listReply(config, (await controlOf(context, request).listConfigs(filtersOf(request))).configs, request.version),

    'GET /configs/:id': async (request, id) =>
      objectReply(config, await find(controlOf(context, request), 'config', id), request.version),

    'POST /configs/create': async (request) => {
      const spec = await request.read(configSpec);
      checkTemplating('config', spec.templating, request);
      return { status: 201, json: { ID: (await controlOf(context, request).createConfig({ spec })).config?.id } };
    },

    'POST /configs/:id/update': async (request, id) => {
      const [spec, configVersion] = [await request.read(configSpec), request.query.version('config')];
      const control = controlOf(context, request);
      await control.updateConfig({ configId: (await find(control, 'config', id)).id, configVersion, spec });
      return OK;
    },

    'DELETE /configs/:id': async (request, id) => {
      const control = controlOf(context, request);
      await control.removeConfig({ configId: (await find(control, 'config', id)).id });
      return NO_CONTENT;
    },
  };
}
