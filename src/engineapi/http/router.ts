import { match } from 'path-to-regexp';
import type { Reply } from './reply.js';
import type { ApiRequest } from './request.js';

/** `id` is the route's one variable, if it has one. */
export type Handler = (request: ApiRequest, id: string) => Reply | Promise<Reply>;

/** Keyed by method and path, such as `GET /services/:id`. `*id` also takes slashes. */
export type Routes<T = Handler> = Readonly<Record<string, T>>;

export type Router<T> = (method: string, path: string) => { readonly value: T; readonly id: string } | undefined;

/** The first route that fits wins. */
export function router<T>(routes: Routes<T>): Router<T> {
  const compiled = Object.entries(routes).map(([key, value]) => {
    const [method, pattern = ''] = key.split(' ');
    return {
      method,
      value,
      matches: match<{ id?: string }>(pattern, { decode: false, sensitive: true, trailing: false }),
    };
  });
  return (method, path) => {
    for (const route of compiled) {
      const found = route.method === method && route.matches(path);
      if (found) return { value: route.value, id: found.params.id ?? '' };
    }
    return undefined;
  };
}
