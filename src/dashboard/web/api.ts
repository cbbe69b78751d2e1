// Requests to the server. The token is kept for this tab alone, and is sent in a header that no other site can add.

const TOKEN_KEY = 'starling.token';

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export const token = (): string | null => sessionStorage.getItem(TOKEN_KEY);
export const keepToken = (secret: string): void => sessionStorage.setItem(TOKEN_KEY, secret.trim());
export const forgetToken = (): void => sessionStorage.removeItem(TOKEN_KEY);

/** A link may carry a token after `#`, which browsers never send. It is taken out of the address and the history. */
export function takeTokenFromLink(): boolean {
  const [, secret] = /^#token=(.+)$/.exec(location.hash) ?? [];
  if (!secret) return false;
  keepToken(secret);
  history.replaceState(null, '', '#/');
  return true;
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

async function request(path: string, init: RequestInit): Promise<Response> {
  const headers = { authorization: `Bearer ${(token() ?? '').replace(/[^\x21-\x7e]/g, '')}` };
  const response = await fetch(`api/${path}`, { ...init, headers });
  if (response.ok) return response;
  const { message = response.statusText } = (await response.json().catch(() => ({}))) as { message?: string };
  throw new Refusal(response.status, message);
}

export async function get<T>(path: string, signal: AbortSignal): Promise<T> {
  return (await request(path, { signal })).json() as Promise<T>;
}

export async function post(path: string, body: object = {}): Promise<void> {
  await request(path, { method: 'POST', body: JSON.stringify(body) });
}

/** Calls back for each line of JSON, until the stream ends. */
export async function follow<T>(path: string, signal: AbortSignal, take: (value: T) => void): Promise<void> {
  const reader = (await request(path, { signal })).body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
    const lines = (rest + chunk.value).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines) take(JSON.parse(line) as T);
  }
}
