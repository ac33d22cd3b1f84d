import { join } from 'node:path';
// TypeScript 7 does not have this API.
import ts from 'typescript-6';

const isPublic = ({ valueDeclaration }) =>
  !valueDeclaration ||
  !(ts.getCombinedModifierFlags(valueDeclaration) & ts.ModifierFlags.NonPublicAccessibilityModifier);

/** The compiler ends the name of a symbol-keyed member with a number of its own. */
const withoutId = (name) => name.replace(/@\d+$/, '');

/** What the SDK's declarations export: each name, its public members, and the strings of its unions. */
export function declaredNames(build) {
  const entries = Object.entries(build.require('./package.json').exports)
    .filter(([, file]) => file.endsWith('.js'))
    .map(([entry, file]) => [`shardset${entry.slice(1)}`, join(build.root, file.replace(/js$/, 'd.ts'))]);
  const program = ts.createProgram(
    entries.map(([, file]) => file),
    { module: ts.ModuleKind.NodeNext, strict: true, lib: ['lib.es2023.d.ts'], types: [] },
  );
  const checker = program.getTypeChecker();
  const partsOf = (type) =>
    type.isUnion() && type.types.every((part) => part.isStringLiteral())
      ? type.types.map(({ value }) => ` '${value}'`)
      : checker
          .getPropertiesOfType(type)
          .filter(isPublic)
          .map(({ name }) => `.${withoutId(name)}`);

  return entries.flatMap(([entry, file]) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).flatMap((symbol) => {
      const target = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
      const parts = ['', ...partsOf(checker.getDeclaredTypeOfSymbol(target))];
      return parts.map((part) => `${entry}: ${symbol.name}${part}`);
    }),
  );
}
