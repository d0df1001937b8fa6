import { getOrCreate } from '../../cache/support/maps.ts';

/** The relations that a read asked for, by name. The name `*` stands for all of them, at every depth. */
export class PopulateTree {
  readonly children = new Map<string, PopulateTree>();
  /** Asked for only as `name:ref`, which loads the keys. */
  keysOnly = true;

  below(name: string): PopulateTree | undefined {
    return this.children.has('*') ? EVERYTHING : this.children.get(name);
  }

  add(hint: unknown): void {
    if (Array.isArray(hint)) return hint.forEach((each) => this.add(each));
    if (!hint) return;
    const { field, all, children } = (typeof hint === 'object' ? hint : { field: hint }) as ObjectHint;
    const leaf = (all || field === true ? '*' : field).split('.').reduce<PopulateTree>((parent, step) => {
      const [name, modifier] = step.split(':');
      const child = getOrCreate(parent.children, name!, () => new PopulateTree());
      if (modifier !== 'ref') child.keysOnly = false;
      return child;
    }, this);
    leaf.add(children);
  }
}

interface ObjectHint {
  field: string | true;
  all?: boolean;
  children?: unknown;
}

const EVERYTHING = new PopulateTree();
EVERYTHING.add('*');
EVERYTHING.keysOnly = false;

export function populateTreeOf({ populate }: { populate?: unknown }): PopulateTree {
  const tree = new PopulateTree();
  tree.add(populate);
  return tree;
}
