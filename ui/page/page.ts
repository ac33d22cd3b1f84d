import type { PageView, SetPage } from '../rules/page-state.js';
import { showActions } from './actions.js';
import { find, setText, showLines } from './dom.js';
import { CellGrid, showLegend } from './map.js';
import { showBusiest, showEvents, showWhy } from './panels.js';
import { showPods } from './pods.js';
import { post } from './requests.js';

/** A browser allows six connections to a host, for all its tabs together. So a tab asks often, and holds none. */
const POLL_MS = 300;
const HIDDEN_POLL_MS = 10_000;
const NO_MAP = { first: 0, end: 0, step: 1, cells: [] };

const overview = new CellGrid(find('#map'), select);
const block = new CellGrid(find('#block-map'), select);
const keyBox = find<HTMLInputElement>('#key');
let view: PageView | undefined;
/** Why the latest request for the view failed. */
let outage: string | undefined;
let selected: number | undefined;
/** On a phone, what a touch opens is far below the square, or covers it. */
let isTouchPending = false;
let searches = 0;
let pollNow = (): void => undefined;

function showHeader({ name, set }: PageView, trouble: string | undefined): void {
  const lost = { text: set ? 'Out of date' : 'No status', tone: 'bad' };
  const { text, tone } = set && trouble === undefined ? set.verdict : lost;
  setText(find('#name'), name);
  setText(find('#ready'), text);
  find('#ready').className = `badge ${tone}`;
  document.title = `${tone === 'good' ? '' : `${text} · `}ShardSet ${name}`;
  setText(find('#counts'), set && countsOf(set));
  const doubts = set?.operator.state === 'Unknown' ? [set.operator.message] : [];
  showLines(find('#faults'), 'p', trouble === undefined ? [...(set?.faults ?? []), ...doubts] : [trouble]);
  find('#faults').className = tone === 'unsure' && set?.faults.length === 0 ? 'unsure' : 'bad';
}

function countsOf({ counts: { assigned, moving, postponed }, map }: SetPage): string {
  return `${assigned} of ${map.end} assigned · ${moving} moving${postponed > 0 ? ` · ${postponed} postponed` : ''}`;
}

function showMaps({ set, selected: details }: PageView): void {
  const map = set?.map ?? NO_MAP;
  const inner = (selected !== undefined && details?.block) || NO_MAP;
  const isByLoad = find<HTMLInputElement>('#colouring [value=load]').checked;
  const highestLoad = isByLoad
    ? Math.max(0, ...map.cells.map(({ busiest }) => busiest?.load ?? 0))
    : undefined;
  const style = { members: set?.members ?? [], highestLoad, selected };
  overview.show(map, style);
  block.show(inner, style);
  find('#block').hidden = inner === NO_MAP;
  setText(find('#block-title'), `Shards ${inner.first}-${inner.end - 1}`);
  showLegend(find('#legend'), [map, inner], highestLoad);
  showLines(find('#notes'), 'li', set?.notes ?? []);
}

function render(): void {
  if (!view) return showLines(find('#faults'), 'p', outage === undefined ? [] : [outage]);
  const { set } = view;
  const trouble = outage === undefined ? view.trouble : `${outage} This page is out of date.`;
  const dev = outage === undefined ? view.dev : undefined;
  document.body.classList.toggle('stale', trouble !== undefined);
  showHeader(view, trouble);
  showActions(dev);
  showPods(set?.members ?? [], dev?.pods ?? [], trouble === undefined && set?.operator.state === 'Running');
  showMaps(view);
  // Without an answer, the last one must not stand for another shard.
  const isAnswered = outage === undefined || view.selected?.shard === selected;
  showWhy(selected !== undefined && isAnswered ? view.selected : undefined);
  showBusiest(set, select);
  showEvents(view.events, view.eventsFault);
  if (!isTouchPending || !view.selected || view.selected.shard !== selected) return;
  isTouchPending = false;
  find(view.selected.block ? '#block' : '#map [aria-selected=true]').scrollIntoView({ block: 'nearest' });
}

function select(shard: number | undefined, finding = ''): void {
  selected = shard;
  searches++;
  setText(find('#found'), finding);
  find('#found').className = shard === undefined ? 'bad' : '';
  render();
  pollNow();
}

async function search(): Promise<void> {
  const mine = ++searches;
  const [shard, finding] = await post<{ shard: number }>('locate', { key: keyBox.value }).then(
    (found) => [found.shard, `That key is in shard ${found.shard}.`] as const,
    (error: Error) => [undefined, error.message] as const,
  );
  if (mine === searches) select(shard, finding);
}

function deselect(): void {
  if (document.activeElement?.closest('#selected, #block')) find('#map').focus({ preventScroll: true });
  select(undefined);
}

find('#find form').onsubmit = (event): void => {
  event.preventDefault();
  void search();
};
keyBox.oninput = (): void => {
  searches++;
  setText(find('#found'));
};
find('#map').addEventListener('click', ({ target }) => (isTouchPending = target !== find('#map')));
find('#selected button').onclick = deselect;
find('#colouring').onchange = render;
document.onkeydown = ({ key, isComposing }): void => {
  if (key === 'Escape' && !isComposing) deselect();
};
document.addEventListener('visibilitychange', () => pollNow());

for (;;) {
  const shard = selected;
  try {
    view = await post<PageView>('view', { shard });
    outage = undefined;
  } catch (error) {
    outage = (error as Error).message;
  }
  render();
  if (shard !== selected) continue;
  await new Promise<void>((resolve) => {
    pollNow = resolve;
    setTimeout(resolve, document.hidden ? HIDDEN_POLL_MS : POLL_MS);
  });
}
