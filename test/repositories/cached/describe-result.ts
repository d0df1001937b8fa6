import { Reference, Utils, wrap } from '@mikro-orm/core';

/** All that can be observed of managed entities: class, state, values, loaded relations and the flush snapshot. */
export function describeManaged(value, seen = new Map()) {
  if (Array.isArray(value)) return value.map((item) => describeManaged(item, seen));
  if (Utils.isCollection(value))
    return value.isInitialized() ? describeManaged(value.getItems(), seen) : 'not loaded';
  if (Reference.isReference(value)) return { ref: describeManaged(value.unwrap(), seen) };
  if (!Utils.isEntity(value)) return value;
  if (seen.has(value)) return { sameAs: seen.get(value) };
  seen.set(value, seen.size);
  const { __meta, __initialized, __managed, __originalEntityData, __loadedProperties } = wrap(value, true);
  return {
    state: [__meta.className, __initialized, __managed, [...__loadedProperties].toSorted()],
    snapshot: __originalEntityData,
    values: Object.fromEntries(__meta.props.map(({ name }) => [name, describeManaged(value[name], seen)])),
  };
}

function keyOf(value) {
  const entity = Reference.unwrapReference(value);
  if (!Utils.isEntity(entity)) return entity;
  const parts = wrap(entity, true).__meta.primaryKeys.map((name) => keyOf(entity[name]));
  return parts.length > 1 ? parts : parts[0];
}

/** What the manual says that a plain read returns, made from the entities of an uncached one. */
export function describePlain(value, paths = []) {
  if (Array.isArray(value)) return value.map((item) => describePlain(item, paths));
  if (typeof value !== 'object' || value === null) return value;
  const entity = Reference.unwrapReference(value);
  const plain = {};
  for (const { name, kind, embedded, userDefined } of wrap(entity, true).__meta.props) {
    const held = entity[name];
    if (held === undefined || embedded || userDefined === false) continue;
    const below = paths
      .filter((path) => path.startsWith(`${name}.`))
      .map((path) => path.slice(name.length + 1));
    const isPopulated = paths.includes(name) || below.length > 0;
    if (kind === 'scalar' || held === null) plain[name] = held;
    else if (kind === 'embedded') plain[name] = { ...held };
    else if (!Utils.isCollection(held)) plain[name] = isPopulated ? describePlain(held, below) : keyOf(held);
    else if (isPopulated) plain[name] = describePlain(held.getItems(), below);
    else if (paths.includes(`${name}:ref`)) plain[name] = held.getItems().map(keyOf);
  }
  return plain;
}
