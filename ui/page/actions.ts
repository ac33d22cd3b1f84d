// The buttons of `shardset dev`.
import type { ActionRequest } from '../server.js';
import type { DevPage } from '../rules/page-state.js';
import { find, setText } from './dom.js';
import { post } from './requests.js';

const notice = find('#action-fault');
let isSending = false;
let isRolling = false;
/** A request that was refused, which the server does not remember as it does an action that failed later. */
let refusal: string | undefined;
let failure: string | undefined;
let dismissed: string | undefined;

function showFault(): void {
  const fault = refusal ?? (failure === dismissed ? undefined : failure);
  notice.hidden = fault === undefined;
  setText(find('p', notice), fault && `The action failed: ${fault}`);
}

async function send(request: ActionRequest): Promise<void> {
  isSending = true;
  refusal = await post('actions', request).then(
    () => undefined,
    (error: Error) => error.message,
  );
  isSending = false;
  showFault();
}

export function actOnPress(button: HTMLElement, request: () => ActionRequest | undefined): void {
  // The second click of a double click may land on another button, since the first one changes the page.
  button.onclick = ({ detail: clicks }): void => {
    const asked = request();
    if (asked && clicks <= 1 && !isSending) void send(asked);
  };
  button.onkeydown = (event): void => {
    if (event.repeat && event.key === 'Enter') event.preventDefault();
  };
}

export function showActions(dev: DevPage | undefined): void {
  isRolling = dev?.isRolling ?? false;
  failure = dev?.fault;
  if (dev && failure === undefined) dismissed = undefined;
  find('#actions').hidden = !dev;
  // A button that is really disabled would drop the focus.
  find('#roll').ariaDisabled = `${isRolling}`;
  setText(find('#roll'), isRolling ? 'Rolling…' : 'Roll all pods');
  showFault();
}

actOnPress(find('#add'), () => ({ action: 'add' }));
actOnPress(find('#roll'), () => (isRolling ? undefined : { action: 'roll', unlessRolling: true }));
find('button', notice).onclick = (): void => {
  [refusal, dismissed] = [undefined, failure];
  showFault();
  find('#members h2').focus({ preventScroll: true });
};
