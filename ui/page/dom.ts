// The page changes its elements in place, so that focus, a selection of text and a click all survive an update.

export function find<T extends HTMLElement = HTMLElement>(
  selector: string,
  within: ParentNode = document,
): T {
  return within.querySelector(selector) as T;
}

export function element(tag: string, className = '', ...children: (Node | string)[]): HTMLElement {
  const created = Object.assign(document.createElement(tag), { className });
  created.append(...children);
  return created;
}

/** Text from the cluster and its users only ever goes through here or into an attribute, so none is read as markup. */
export function setText(node: HTMLElement, text = ''): void {
  if (node.textContent !== text) node.textContent = text;
}

const listed = new WeakMap<HTMLElement, Map<string, HTMLElement>>();

interface ListShape<T> {
  keyOf: (item: T, index: number) => string;
  create: (item: T) => HTMLElement;
  update: (node: HTMLElement, item: T, index: number) => void;
}

/** Gives `parent` a child for each item. An item keeps its element for as long as its key is listed. */
export function showList<T>(parent: HTMLElement, items: readonly T[], shape: ListShape<T>): void {
  const focused = document.activeElement as HTMLElement;
  const hadFocus = parent.contains(focused);
  const before = listed.get(parent);
  const nodes = new Map<string, HTMLElement>();
  const repeats = new Map<string, number>();
  items.forEach((item, index) => {
    const given = shape.keyOf(item, index);
    repeats.set(given, (repeats.get(given) ?? 0) + 1);
    const key = `${repeats.get(given)} ${given}`;
    const node = before?.get(key) ?? shape.create(item);
    shape.update(node, item, index);
    nodes.set(key, node);
  });
  listed.set(parent, nodes);
  for (const [key, node] of before ?? []) if (!nodes.has(key)) node.remove();
  let next = parent.firstElementChild;
  for (const node of nodes.values()) {
    if (node === next) next = node.nextElementSibling;
    else parent.insertBefore(node, next);
  }
  if (!hadFocus || document.activeElement === focused) return;
  // Never a neighbour's button, on which the next Enter would delete another pod.
  const heir = focused.isConnected ? focused : parent.closest('section')?.querySelector('h2');
  heir?.focus({ preventScroll: true });
}

export function showLines(parent: HTMLElement, tag: string, lines: readonly string[]): void {
  showList(parent, lines, {
    keyOf: (line) => line,
    create: () => element(tag),
    update: (node, line) => setText(node, line),
  });
}

export function rounded(value: number): string {
  return value.toLocaleString('en', { maximumSignificantDigits: 3 });
}
