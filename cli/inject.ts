import { isSeq, visit, type Document } from 'yaml';
import { FormatError } from '../core/errors.js';
import { injectInto, type Edit, type ImageValues, type Path } from '../core/inject/workloads.js';
import { SET_LABEL } from '../core/names.js';
import { withManifest } from '../runtime/manifest-file.js';

/** An edit through an alias or a merge key would change every place that shares the node, or miss it. */
function spellOut(document: Document): void {
  let isShared = false;
  visit(document, { Alias: () => void (isShared = true) });
  if (isShared) document.contents = document.createNode(document.toJS(), { aliasDuplicateObjects: false });
}

function apply(document: Document, root: Path, { op, path, value }: Edit): void {
  const node = document.createNode(value, { aliasDuplicateObjects: false });
  const where = [...root, ...path];
  const existing: unknown = document.getIn(where);
  if (op === 'append' && isSeq(existing)) existing.add(node);
  else document.setIn(where, op === 'append' ? document.createNode([node]) : node);
}

/** Returns the manifest with sidecars added. Everything else, comments included, stays as it was. */
export function injectManifest(file: string, values: ImageValues): { yaml: string; warnings: string[] } {
  return withManifest(file, ({ documents, objects }) => {
    const injections = objects.flatMap(({ document, path, value }) => {
      const injection = injectInto(value, values);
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
