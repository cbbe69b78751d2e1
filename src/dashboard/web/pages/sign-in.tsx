import type { JSX, TargetedEvent } from 'preact';
import { keepToken } from '../api.js';
import type { Connection } from '../connection.js';
import { sentence } from '../format.js';

export function SignIn({ connection }: { readonly connection: Connection }): JSX.Element {
  function submit(event: TargetedEvent<HTMLFormElement>): void {
    event.preventDefault();
    keepToken(String(new FormData(event.currentTarget).get('token')));
    connection.problem = undefined;
    connection.open();
  }
  return (
    <main class="gate">
      <form class="panel" onSubmit={submit}>
        <img src="icon.svg" alt="" width="44" height="44" />
        <h1>Sign in to Starling</h1>
        <label>
          Access token
          <input
            name="token"
            type="password"
            required
            placeholder="SWMAPI-1-…"
            autocomplete="off"
            ref={(input) => input?.focus()}
          />
        </label>
        {connection.problem && (
          <p class="error" role="alert">
            {sentence(connection.problem)}
          </p>
        )}
        <button type="submit" class="primary">
          Sign in
        </button>
        <p class="muted">
          On a manager, make one with <code>swarmctl token create NAME</code>.
        </p>
      </form>
    </main>
  );
}
