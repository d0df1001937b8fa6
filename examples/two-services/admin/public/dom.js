/** A string among the children becomes a text node, so a name is never read as markup. */
export function element(tag, attributes, ...children) {
  const isDrawing = tag === 'svg' || tag === 'polyline';
  const node = isDrawing
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) node.setAttribute(name, value === true ? '' : value);
  }
  node.append(...children.flat().filter((child) => child !== false));
  return node;
}

const identityOf = (node) => node.nodeName + (node.dataset?.key ?? '');

/** Makes the children of `parent` like `wanted`. Nodes that are there already stay, and so does the focus. */
export function update(parent, wanted) {
  const unused = [...parent.childNodes];
  const children = wanted.map((node) => {
    const index = unused.findIndex((old) => identityOf(old) === identityOf(node));
    return index === -1 ? node : makeAlike(unused.splice(index, 1)[0], node);
  });
  for (const node of unused) node.remove();
  for (const [index, node] of children.entries()) {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  }
}

function makeAlike(old, node) {
  if (old instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes)
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  if (old instanceof HTMLInputElement) old.checked = node.checked;
  update(old, [...node.childNodes]);
  return old;
}
