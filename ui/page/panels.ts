import type { PageEvent, SetPage, ShardPage } from '../rules/page-state.js';
import { element, rounded, find, setText, showList } from './dom.js';

interface Ranked {
  name: string;
  where: string;
  shard: number;
  value: number;
  unit: string;
}

export function showWhy(selected: ShardPage | undefined): void {
  find('#selected').hidden = !selected;
  find('#hint').hidden = selected !== undefined;
  setText(find('#selected h2'), selected && `Shard ${selected.shard}`);
  // The first line is the heading. One that is indented goes on from the line before it.
  const rows = (selected?.lines.slice(1) ?? []).map((line) => /^(?:(\S[^:]*):)?\s*(.*)$/s.exec(line) ?? []);
  showList(find('#why'), rows, {
    keyOf: ([, label = '']) => label,
    create: ([, label = '']) => element('div', '', element('dt', 'dim', label), element('dd')),
    update: (row, [, label, text]) => {
      setText(find('dd', row), text);
      row.className = label === 'Blocked by' && text !== 'nothing' ? 'bad' : '';
    },
  });
}

function showRanking(list: HTMLElement, rows: Ranked[], onSelect: (shard: number) => void): void {
  const highest = rows[0]?.value || 1;
  showList(list, rows, {
    keyOf: ({ shard, name }) => `${shard} ${name}`,
    create: ({ shard }) => {
      const parts = [element('bdi', 'name'), element('span', 'where dim'), element('span', 'value')];
      const button = element('button', '', ...parts);
      button.onclick = (): void => onSelect(shard);
      return element('li', '', button);
    },
    update: (row, { name, where, value, unit }) => {
      setText(find('.name', row), name);
      find('.name', row).title = name;
      setText(find('.where', row), where);
      setText(find('.value', row), rounded(value) + unit);
      row.style.setProperty('--share', `${(100 * value) / highest}%`);
    },
  });
}

export function showBusiest(set: SetPage | undefined, onSelect: (shard: number) => void): void {
  const { keys = [], shards = [], notes = [] } = set?.busiest ?? {};
  const hotKeys = keys.map(({ key, shard, pod, callsPerSecond: value }) => {
    return { name: key, where: `shard ${shard} · ${pod}`, shard, value, unit: '/s' };
  });
  const hotShards = shards.map(({ shard, pod, load: value }) => {
    return { name: `Shard ${shard}`, where: pod, shard, value, unit: '' };
  });
  showRanking(find('#hot-keys'), hotKeys, onSelect);
  showRanking(find('#hot-shards'), hotShards, onSelect);
  find('#hot-shards-title').hidden = shards.length === 0;
  const none = set?.busiest
    ? 'No key stands out lately.'
    : "Keys and loads are in the pods' Leases, which cannot be read.";
  setText(find('#no-keys'), set && [...(keys.length === 0 ? [none] : []), ...notes].join(' '));
}

function timeOf(at: string): string {
  const date = new Date(at);
  if (Number.isNaN(date.getTime())) return '';
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? date.toLocaleTimeString() : date.toLocaleDateString();
}

export function showEvents(events: readonly PageEvent[], fault: string | undefined): void {
  setText(find('#events-fault'), fault && `Only moves are shown for sure, and not Events: ${fault}`);
  showList(find('#events'), events, {
    keyOf: ({ at, message }) => `${at} ${message}`,
    create: ({ at, isWarning, message }) => {
      const time = Object.assign(element('time', 'dim'), { dateTime: at, title: at });
      return element('li', '', time, element('span', isWarning ? 'bad' : '', message));
    },
    update: (row, { at }) => setText(find('time', row), timeOf(at)),
  });
}
