import type { MemberView, SetView } from '../rules/set-view.js';
import type { Action, PagePod, PageState } from '../state.js';

const PALETTE = [
  '#4e79a7',
  '#f28e2b',
  '#59a14f',
  '#b07aa1',
  '#e15759',
  '#76b7b2',
  '#edc948',
  '#9c755f',
  '#ff9da7',
];
const STATE_WORDS = { moving: 'its state is on its way', warm: 'started warm', lost: 'started cold' };
const STATE_LEGEND = ' Ring: its state is on its way. Dot: it started warm. Bar: its state was lost.';
/** A pod keeps its colour for as long as it is shown. */
const slots = new Map<string, number>();

function byId(id: string): HTMLElement {
  return document.getElementById(id) as HTMLElement;
}

/** Strings become text nodes, so nothing from the cluster is ever read as markup. */
function element(tag: string, className: string, ...children: (Node | string)[]): HTMLElement {
  const created = Object.assign(document.createElement(tag), { className });
  created.append(...children);
  return created;
}

/** Leaves unchanged children in place, so that a button is not swapped under a click. */
function show(id: string, children: HTMLElement[]): void {
  const parent = byId(id);
  const html = (nodes: Iterable<Element>): string => [...nodes].map(({ outerHTML }) => outerHTML).join('');
  if (html(parent.children) !== html(children)) parent.replaceChildren(...children);
}

function assignColours(pods: string[]): void {
  for (const pod of slots.keys()) if (!pods.includes(pod)) slots.delete(pod);
  const taken = new Set(slots.values());
  let free = 0;
  for (const pod of pods.filter((name) => !slots.has(name))) {
    while (taken.has(free)) free++;
    slots.set(pod, free++);
  }
}

function colourOf(pod: string): string {
  const slot = slots.get(pod) ?? 0;
  return PALETTE[slot] ?? `hsl(${(slot * 137.5) % 360} 55% 55%)`;
}

function button(label: string, action: Action, pod?: string): HTMLElement {
  const created = element('button', '', label);
  created.onclick = (): void =>
    void fetch('actions', { method: 'POST', body: JSON.stringify({ action, pod }) });
  return created;
}

function showMap({ map: { step, cells }, members, starts, postponed }: SetView): void {
  const map = byId('map');
  map.style.setProperty('--columns', `${cells.length > 128 ? 64 : 32}`);
  if (map.children.length !== cells.length) map.replaceChildren(...cells.map(() => element('div', 'cell')));
  cells.forEach(({ member, releasing, postponed: isPostponed, state: carried }, index) => {
    const cell = map.children[index] as HTMLElement;
    const { pod = '', state } = members[member] ?? {};
    if (cell.dataset.pod !== undefined && cell.dataset.pod !== pod) cell.classList.add('moved');
    cell.onanimationend = (): void => cell.classList.remove('moved');
    cell.dataset.pod = pod;
    const facts = [
      pod || 'no owner',
      releasing && 'releasing',
      isPostponed && 'its move is postponed',
      carried && STATE_WORDS[carried],
    ];
    cell.title = `Shard ${index * step}: ${facts.filter(Boolean).join(', ')}`;
    cell.dataset.state = carried ?? '';
    cell.style.setProperty('--pod', pod && colourOf(pod));
    cell.classList.toggle('releasing', releasing);
    cell.classList.toggle('postponed', isPostponed);
    cell.classList.toggle('silent', state === 'Silent');
  });
  const scale = step === 1 ? 'A square per shard' : `A square for one shard in ${step}`;
  byId('legend').textContent =
    `${scale}. Striped: being handed over. Dashed: its move is postponed. Faded: its owner is silent. Empty: no owner.${starts ? STATE_LEGEND : ''}`;
  show(
    'postponed',
    postponed.explanations.map((explanation) => element('li', '', explanation)),
  );
  show(
    'starts',
    (starts ?? []).map(({ count, explanation }) => element('li', '', `${count} started ${explanation}.`)),
  );
}

function podCard(name: string, member: MemberView | undefined, dev: PagePod | undefined): HTMLElement {
  const { count = 0, state = 'Not joined', revision, address } = member ?? {};
  const card = element(
    'article',
    'pod',
    element('h3', '', name),
    element(
      'div',
      '',
      `${count} ${count === 1 ? 'shard' : 'shards'} · `,
      element('span', state === 'Active' ? '' : 'bad', state),
      dev?.frozen ? ' · frozen' : '',
    ),
    element('div', 'detail', [revision && `revision ${revision}`, address].filter(Boolean).join(' · ')),
  );
  card.style.setProperty('--pod', colourOf(name));
  if (dev?.ingressUrl) card.append(element('div', 'detail', `front door ${dev.ingressUrl}`));
  if (dev)
    card.append(
      element('div', 'detail', `log ${dev.appLog}`),
      button('Delete', 'delete', name),
      button('Kill', 'kill', name),
      button(dev.frozen ? 'Thaw' : 'Freeze', 'freeze', name),
    );
  return card;
}

function showFaults(trouble: string | undefined, view?: SetView): void {
  const faults = view?.conditions
    .filter(({ type, status }) => status !== 'True' && type !== 'Balanced')
    .map(({ message }) => message);
  show(
    'faults',
    [...new Set([trouble ?? [], faults ?? []].flat())].map((message) => element('p', 'bad', message)),
  );
  byId('map').classList.toggle('stale', trouble !== undefined);
}

function render({ view, trouble, events, pods }: PageState): void {
  showFaults(trouble, view);
  show('actions', pods ? [button('Add a pod', 'add'), button('Roll all pods', 'roll')] : []);
  const members = view?.members ?? [];
  const names = [...new Set([...members.map(({ pod }) => pod), ...(pods ?? []).map(({ name }) => name)])];
  assignColours(names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true })));
  show(
    'pods',
    names.map((name) =>
      podCard(
        name,
        members.find(({ pod }) => pod === name),
        pods?.find((pod) => pod.name === name),
      ),
    ),
  );
  show(
    'events',
    events.map(({ at, isWarning, message }) =>
      element(
        'li',
        '',
        element('time', '', new Date(at).toLocaleTimeString()),
        element('span', isWarning ? 'bad' : '', message),
      ),
    ),
  );
  const ready = view?.conditions.find(({ type }) => type === 'Ready');
  byId('ready').textContent = ready?.status === 'True' ? 'Ready' : (ready?.reason ?? 'No status');
  byId('ready').classList.toggle('bad', ready?.status !== 'True');
  if (!view) return;
  document.title = `ShardSet ${view.name}`;
  byId('name').textContent = document.title;
  const postponed = view.postponed.count > 0 ? ` · ${view.postponed.count} postponed` : '';
  byId('counts').textContent =
    `${view.counts.assigned} of ${view.shards} assigned · ${view.counts.moving} moving${postponed}`;
  showMap(view);
}

const source = new EventSource('state');
source.onmessage = ({ data }: MessageEvent<string>): void => render(JSON.parse(data) as PageState);
source.onerror = (): void => showFaults('The shardset command has stopped, so this page is out of date.');
