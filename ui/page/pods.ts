import type { PageMember, PagePod } from '../rules/page-state.js';
import { actOnPress } from './actions.js';
import { assignColours, colourOf } from './colours.js';
import { element, rounded, find, setText, showLines, showList } from './dom.js';

/** With more, the list scrolls, so those that are not Active come first. */
const PODS_IN_SIGHT = 12;
const byName = new Intl.Collator('en', { numeric: true });

interface Card {
  name: string;
  member: PageMember | undefined;
  dev: PagePod | undefined;
}

function createCard({ name }: Card): HTMLElement {
  const remove = element('button', '', 'Delete');
  const kill = element('button', '', 'Kill');
  const freeze = element('button', 'freeze');
  actOnPress(remove, () => ({ action: 'delete', pod: name }));
  actOnPress(kill, () => ({ action: 'kill', pod: name }));
  // It asks for what its label says, which another tab may have done already.
  actOnPress(freeze, () => ({ action: 'freeze', pod: name, frozen: freeze.textContent === 'Freeze' }));
  const buttons = Object.assign(element('div', 'buttons', remove, kill, freeze), { role: 'group' });
  buttons.ariaLabel = name;
  const heading = element('div', 'heading', element('h3', '', name), element('span', 'state'));
  return element(
    'article',
    'pod',
    heading,
    element('div', 'figures'),
    element('div', 'details dim'),
    buttons,
  );
}

function updateCard(card: HTMLElement, { name, member, dev }: Card, isConfirmed: boolean): void {
  const { count = 0, state = 'Not joined', revision, address, load } = member ?? {};
  const joined = (...parts: unknown[]): string => parts.filter(Boolean).join(' · ');
  card.style.setProperty('--pod', colourOf(name));
  const label = find('.state', card);
  const activeTone = isConfirmed ? 'good' : 'dim';
  label.className = `state ${state === 'Active' && !dev?.frozen ? activeTone : 'bad'}`;
  setText(label, joined(state, dev?.frozen && 'frozen'));
  const shards = `${count} ${count === 1 ? 'shard' : 'shards'}`;
  setText(find('.figures', card), joined(shards, load && `load ${rounded(load)}`));
  const details = [
    joined(revision && `revision ${revision}`, address),
    dev?.ingressUrl && `front door ${dev.ingressUrl}`,
    dev && `log ${dev.appLog}`,
  ];
  showLines(
    find('.details', card),
    'div',
    details.flatMap((line) => line || []),
  );
  find('.details', card).title = details.filter(Boolean).join('\n');
  const buttons = find('.buttons', card);
  if (!dev && buttons.contains(document.activeElement)) find('#members h2').focus({ preventScroll: true });
  buttons.hidden = !dev;
  setText(find('.freeze', card), dev?.frozen ? 'Thaw' : 'Freeze');
}

/** It gives the pods their colours, so it comes before the map. */
export function showPods(
  members: readonly PageMember[],
  pods: readonly PagePod[],
  isConfirmed: boolean,
): void {
  const joined = new Set(members.map(({ pod }) => pod));
  // Two members have one name while a pod of a StatefulSet replaces another.
  const cards: Card[] = [
    ...members.map((member) => ({
      name: member.pod,
      member,
      dev: pods.find(({ name }) => name === member.pod),
    })),
    ...pods
      .filter(({ name }) => !joined.has(name))
      .map((dev) => ({ name: dev.name, member: undefined, dev })),
  ].sort((a, b) => byName.compare(a.name, b.name));
  assignColours([...new Set(cards.map(({ name }) => name))]);
  const rankOf = ({ member }: Card): number => Number(member?.state === 'Active');
  if (cards.length > PODS_IN_SIGHT) cards.sort((a, b) => rankOf(a) - rankOf(b));
  showList(find('#pods'), cards, {
    keyOf: ({ name }) => name,
    create: createCard,
    update: (card, item) => updateCard(card, item, isConfirmed),
  });
}
