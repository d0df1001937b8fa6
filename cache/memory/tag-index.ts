import { type Tag, type TagColumn, TagMap } from '../tags.ts';

/** One tag, shared by the entries that depend on it. It leaves the index with the last of them. */
export interface TagNode<Holder> {
  readonly column: TagColumn<TagNode<Holder>>;
  readonly value: string;
  holders: number;
  /** Known only while the tag has had no other holder. */
  soleHolder: Holder | undefined;
  changed: boolean;
  /** Some holder is read without a look at its tags, so a change must be announced. */
  heldUnchecked: boolean;
}

/** Counts a tag's holders without listing them, so that a change costs the same for one holder or a million. */
export class TagIndex<Holder> {
  size = 0;
  readonly #nodes = new TagMap<TagNode<Holder>>();

  hold(tag: Tag, holder: Holder, unchecked: boolean): TagNode<Holder> {
    const column = this.#nodes.columnOf(tag);
    let node = column.byValue.get(tag.value);
    if (!node) {
      node = {
        column,
        value: tag.value,
        holders: 0,
        soleHolder: holder,
        changed: false,
        heldUnchecked: false,
      };
      column.byValue.set(tag.value, node);
      this.size++;
    }
    if (node.soleHolder !== holder) node.soleHolder = undefined;
    node.holders++;
    node.heldUnchecked ||= unchecked;
    return node;
  }

  release(node: TagNode<Holder>): void {
    if (--node.holders === 0 && !node.changed) this.#remove(node);
  }

  /** Marks the tag's present holders as stale. Later holders get a new node. */
  markChanged(tag: Tag): TagNode<Holder> | undefined {
    const node = this.#nodes.get(tag);
    if (node) {
      node.changed = true;
      this.#remove(node);
    }
    return node;
  }

  #remove(node: TagNode<Holder>): void {
    node.column.byValue.delete(node.value);
    this.size--;
  }
}

export function tagOf({ column, value }: TagNode<unknown>): Tag {
  return { table: column.table, key: column.key, value };
}
