import type { PageCell, PageMap, PageMember } from '../rules/page-state.js';
import { colourOf, heatOf } from './colours.js';
import { element, rounded, setText, showList } from './dom.js';

/** By class name. */
const MARKS = {
  unowned: 'no owner',
  silent: 'owner is silent',
  releasing: 'being handed over',
  postponed: 'move postponed',
  moving: 'memory on its way',
  warm: 'started warm',
  cold: 'started cold',
};
type Mark = keyof typeof MARKS;

export interface MapStyle {
  members: readonly PageMember[];
  /** Nothing to colour by pod. */
  highestLoad: number | undefined;
  selected: number | undefined;
}

function marksOf({ member, silent, releasing, postponed, state }: PageCell): Mark[] {
  const marks: (Mark | false | undefined)[] = [
    member < 0 && 'unowned',
    silent && 'silent',
    releasing && 'releasing',
    postponed && 'postponed',
    state === 'lost' ? 'cold' : state,
  ];
  return marks.filter((mark) => mark !== false && mark !== undefined);
}

/** Nothing for no owner. */
function fillOf(member: PageMember | undefined): string | undefined {
  const colour = member && colourOf(member.pod);
  return member?.state === 'Silent' ? `color-mix(in srgb, ${colour} 25%, var(--card))` : colour;
}

/** A band for each pod, as high as its share of the cell. */
function bandsOf(shares: [number, number][], size: number, members: readonly PageMember[]): string {
  let done = 0;
  const bands = shares.map(([member, count]) => {
    done += count;
    return `${fillOf(members[member]) ?? 'var(--card)'} 0 ${(100 * done) / size}%`;
  });
  return `linear-gradient(${bands.join()}, var(--others) 0)`;
}

function describe(cell: PageCell, first: number, size: number, members: readonly PageMember[]): string {
  const shares = cell.shares ?? [[cell.member, size]];
  const pods = shares.flatMap(([member]) => members[member]?.pod ?? []);
  const hasOthers = shares.reduce((sum, [, count]) => sum + count, 0) < size;
  const facts = [
    ...pods,
    ...(hasOthers ? ['other pods'] : []),
    ...marksOf(cell).map((mark) => MARKS[mark]),
    ...(cell.busiest ? [`${size > 1 ? 'highest load' : 'load'} ${rounded(cell.busiest.load)}`] : []),
  ];
  return `${size > 1 ? `Shards ${first}-${first + size - 1}` : `Shard ${first}`}: ${facts.join(', ')}`;
}

/** A grid of cells that is one stop for Tab, and in which the arrow keys select. */
export class CellGrid {
  private map: PageMap = { first: 0, end: 0, step: 1, cells: [] };
  private style: MapStyle = { members: [], highestLoad: undefined, selected: undefined };

  constructor(
    private readonly grid: HTMLElement,
    private readonly onSelect: (shard: number) => void,
  ) {
    grid.onclick = ({ target }): void => this.select([...grid.children].indexOf(target as Element));
    grid.onkeydown = (event): void => {
      const index = this.indexAfter(event.key);
      if (index === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      this.select(index);
      grid.children[index]?.scrollIntoView({ block: 'nearest' });
    };
  }

  show(map: PageMap, style: MapStyle): void {
    [this.map, this.style] = [map, style];
    showList(this.grid, map.cells, {
      keyOf: (_cell, index) => `${map.first + index * map.step}`,
      create: () => Object.assign(element('div'), { role: 'option' }),
      update: (node, cell, index) => this.paint(node, cell, index),
    });
    this.grid.setAttribute('aria-activedescendant', this.grid.children[this.selectedIndex]?.id ?? '');
  }

  private get selectedIndex(): number {
    const { selected = -1 } = this.style;
    const { first, end, step } = this.map;
    return selected >= first && selected < end ? Math.floor((selected - first) / step) : -1;
  }

  private indexAfter(key: string): number | undefined {
    const columns = getComputedStyle(this.grid).gridTemplateColumns.split(' ').length;
    const moves = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns, Enter: 0, ' ': 0 };
    if (key === 'Home') return 0;
    if (key === 'End') return this.map.cells.length - 1;
    if (!Object.hasOwn(moves, key)) return undefined;
    return this.selectedIndex < 0 ? 0 : this.selectedIndex + moves[key as keyof typeof moves];
  }

  /** Of several shards, it selects the one that gives the cell its colour by load, and otherwise the first. */
  private select(index: number): void {
    const { first, step, cells } = this.map;
    const cell = cells[index];
    if (!cell) return;
    const busiest = this.style.highestLoad === undefined ? undefined : cell.busiest;
    this.onSelect(busiest?.shard ?? first + index * step);
  }

  private paint(node: HTMLElement, cell: PageCell, index: number): void {
    const { members, highestLoad } = this.style;
    const first = this.map.first + index * this.map.step;
    const size = Math.min(this.map.step, this.map.end - first);
    const pod = members[cell.member]?.pod;
    const owners = `${cell.shares?.map(([member]) => members[member]?.pod).join() ?? pod}`;
    if ((node.dataset.owners ?? owners) !== owners && !matchMedia('(prefers-reduced-motion)').matches)
      node.animate([{ filter: 'brightness(1.7)' }, { filter: 'none' }], 1200);
    node.dataset.owners = owners;
    node.id = `${this.grid.id}-${first}`;
    node.className = ['cell', ...marksOf(cell)].join(' ');
    node.title = describe(cell, first, size, members);
    node.ariaSelected = `${index === this.selectedIndex}`;
    const isByPod = highestLoad === undefined;
    const heat = cell.busiest && heatOf(cell.busiest.load / (highestLoad || 1));
    node.style.backgroundColor = (isByPod ? fillOf(members[cell.member]) : heat) ?? '';
    node.style.backgroundImage = isByPod && cell.shares ? bandsOf(cell.shares, size, members) : '';
  }
}

function scaleOf({ step }: PageMap, highestLoad: number | undefined): string {
  if (step === 1) return 'A square per shard';
  return `A square per ${step} shards, ${highestLoad === undefined ? 'in bands by pod' : 'coloured by the busiest'}`;
}

/** It explains only the marks that are on the map. */
export function showLegend(legend: HTMLElement, maps: [PageMap, ...PageMap[]], highestLoad?: number): void {
  const present = new Set(maps.flatMap(({ cells }) => cells.flatMap(marksOf)));
  const entries = [['', scaleOf(maps[0], highestLoad)]];
  if (highestLoad !== undefined)
    entries.push(
      highestLoad > 0 ? ['ramp', `load 0 to ${rounded(highestLoad)}`] : ['', 'No load is reported'],
    );
  for (const [mark, words] of Object.entries(MARKS))
    if (present.has(mark as Mark)) entries.push([`swatch ${mark}`, words]);
  showList(legend, entries, {
    keyOf: ([look = '']) => look,
    create: ([look]) => element('li', '', ...(look ? [element('i', look)] : []), element('span')),
    update: (node, [, words]) => setText(node.lastElementChild as HTMLElement, words),
  });
}
