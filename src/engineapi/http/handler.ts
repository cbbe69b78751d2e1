import type { Reply } from '../../http/reply.js';
import type { RouteTable } from '../../http/router.js';
import type { ApiRequest } from './request.js';

/** `id` is the route's one variable, if it has one. */
export type Handler = (request: ApiRequest, id: string) => Reply | Promise<Reply>;

export type Routes = RouteTable<Handler>;
