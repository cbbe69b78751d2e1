import type { ComponentChildren, JSX } from 'preact';
import { useEffect, useId, useRef, useState } from 'preact/hooks';
import { messageOf, post } from '../api.js';
import { sentence } from '../format.js';

interface ActionProps {
  readonly label: string;
  readonly question: string;
  /** What will happen. */
  readonly children: ComponentChildren;
  readonly path: string;
  readonly body?: object;
  /** Asks for a whole number, which is sent under this name. */
  readonly count?: { readonly name: string; readonly initial: number };
  readonly kind?: 'primary' | 'danger';
  /** False hides the button. A dialog that is open stays, so that its user learns why the action is refused. */
  readonly offered?: boolean;
}

function Confirmation({
  label,
  question,
  children,
  path,
  body,
  count,
  kind,
  onClose,
}: ActionProps & { onClose(): void }): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  const titleId = useId();
  const [amount, setAmount] = useState(String(count?.initial));
  const [state, setState] = useState<{ sending?: boolean; error?: string }>({});
  useEffect(() => dialog.current?.showModal(), []);

  async function submit(event: Event): Promise<void> {
    event.preventDefault();
    if (state.sending) return;
    setState({ sending: true });
    try {
      await post(path, count ? { ...body, [count.name]: Number(amount) } : body);
      dialog.current?.close();
    } catch (error) {
      setState({ error: messageOf(error) });
    }
  }

  return (
    <dialog ref={dialog} onClose={onClose} aria-labelledby={titleId}>
      <form onSubmit={submit}>
        <h2 id={titleId}>{question}</h2>
        <p class="muted">{children}</p>
        {count && (
          <label>
            {sentence(count.name)}
            <input
              type="number"
              min="0"
              step="1"
              required
              value={amount}
              onInput={(event) => setAmount(event.currentTarget.value)}
            />
          </label>
        )}
        {state.error && (
          <p class="error" role="alert">
            {sentence(state.error)}
          </p>
        )}
        <div class="tools">
          <button type="button" onClick={() => dialog.current?.close()}>
            Cancel
          </button>
          <button type="submit" class={kind ?? 'primary'} aria-disabled={state.sending}>
            {label}
          </button>
        </div>
      </form>
    </dialog>
  );
}

/** A button that changes the cluster, once the user has confirmed it. The dialog keeps what was true when it opened. */
export function Action(props: ActionProps): JSX.Element {
  const [asking, setAsking] = useState<ActionProps>();
  return (
    <>
      {props.offered !== false && (
        <button type="button" class={props.kind === 'primary' ? 'primary' : undefined} onClick={() => setAsking(props)}>
          {props.label}
        </button>
      )}
      {asking && <Confirmation {...asking} onClose={() => setAsking(undefined)} />}
    </>
  );
}
