import { match } from 'path-to-regexp';

/** Keyed by method and path, such as `GET /services/:id`. `*id` also takes slashes. */
export type RouteTable<T> = Readonly<Record<string, T>>;

export type Router<T> = (method: string, path: string) => { readonly value: T; readonly id: string } | undefined;

/** The first route that fits wins. */
export function router<T>(routes: RouteTable<T>): Router<T> {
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
