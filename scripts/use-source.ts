// With `node --import`, lets examples and benchmarks import the package by name, as a user would, with no build.
import { registerHooks } from 'node:module';
import { sourceEntries } from './source-entries.ts';

registerHooks({
  resolve: (specifier, context, next) => next(sourceEntries.get(specifier)?.href ?? specifier, context),
});
