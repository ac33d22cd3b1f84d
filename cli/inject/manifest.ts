import { isScalar, isSeq, visit, type Document } from 'yaml';
import { FormatError } from '../../core/errors.js';
import type { Edit, Path } from './rules/edits.js';
import type { InjectOptions } from './rules/template.js';
import { injectInto } from './rules/workloads.js';
import { SET_LABEL } from '../../core/kube/names.js';
import { withManifest } from '../../runtime/manifest-file.js';

/** Expands aliases and merge keys. An edit through one would change every place that shares the node, or miss it. */
function spellOut(document: Document): void {
  let isShared = false;
  visit(document, {
    Alias() {
      isShared = true;
    },
    Pair(_key, { key }) {
      if (isScalar(key) && key.source === '<<') isShared = true;
    },
  });
  if (isShared) document.contents = document.createNode(document.toJS(), { aliasDuplicateObjects: false });
}

function apply(document: Document, root: Path, edit: Edit): void {
  const path = [...root, ...edit.path];
  if (edit.op === 'delete') return void document.deleteIn(path);
  const node = document.createNode(edit.value, { aliasDuplicateObjects: false });
  const list: unknown = document.getIn(path.slice(0, -1));
  if (edit.op === 'insert' && isSeq(list)) return void list.items.splice(Number(path.at(-1)), 0, node);
  const replaced: unknown = document.getIn(path, true);
  if (isScalar(replaced)) node.comment = replaced.comment;
  document.setIn(path, node);
}

/** Returns the manifest with sidecars added or updated. Everything else, comments included, stays as it was. */
export function injectManifest(file: string, options: InjectOptions): { yaml: string; warnings: string[] } {
  return withManifest(file, ({ documents, objects }) => {
    const injections = objects.flatMap(({ document, path, value }) => {
      const injection = injectInto(value, options);
      return injection ? [{ document, path, ...injection }] : [];
    });
    if (injections.length === 0) throw new FormatError(`no pod template has the label ${SET_LABEL}`);
    for (const { document, path, edits } of injections) {
      if (edits.length > 0) spellOut(document);
      for (const edit of edits) apply(document, path, edit);
    }
    const yaml = documents.map((document) => document.toString({ lineWidth: 0, directives: true })).join('');
    return { yaml, warnings: injections.flatMap(({ warnings }) => warnings) };
  });
}
