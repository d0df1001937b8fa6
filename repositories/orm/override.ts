/**
 * Wraps a method of one object, and returns the way to undo it. Wrappers can stack, as with two Leaseholds
 * on one ORM: one that is undone while covered by another passes calls straight through.
 */
export function override<Target extends object, Name extends keyof Target>(
  target: Target,
  name: Name,
  wrap: (original: Target[Name]) => Target[Name],
): () => void {
  type Method = (...args: unknown[]) => unknown;
  const previous = target[name];
  const original = (previous as Method).bind(target);
  let current = wrap(original as Target[Name]) as Method;
  const wrapper = ((...args) => current(...args)) as Method as Target[Name];
  target[name] = wrapper;
  return () => {
    current = original;
    if (target[name] === wrapper) target[name] = previous;
  };
}
