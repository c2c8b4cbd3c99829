// Building and updating elements. Text only ever enters the page as text nodes.

const SVG_TAGS = new Set(["svg", "g", "path", "line", "text"]);

/** An element from `tag.class.class`, attributes or `on…` listeners, and children. */
export function element(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const name of classes) node.classList.add(name);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== null && value !== undefined && value !== false) {
      node.setAttribute(name, value === true ? "" : value);
    }
  }
  node.append(...present(children));
  return node;
}

/**
 * Make `parent` hold `children`, keeping each node that is still right, so that an update every
 * second disturbs no focus, selection or click. A node that is kept keeps its listeners, so one
 * whose listeners or identity depend on its data needs a `data-key`.
 */
export function update(parent, ...children) {
  const wanted = present(children).map((child) =>
    child instanceof Node ? child : document.createTextNode(child),
  );
  const keys = new Set(wanted.map(keyOf));
  const keyed = new Map();
  for (const node of [...parent.childNodes].filter(keyOf)) {
    if (keys.has(keyOf(node))) keyed.set(keyOf(node), node);
    else node.remove();
  }
  let next = parent.firstChild;
  for (const fresh of wanted) {
    const reusable = next?.nodeName === fresh.nodeName && !keyOf(next) ? next : undefined;
    const kept = keyOf(fresh) ? keyed.get(keyOf(fresh)) : reusable;
    if (kept) amend(kept, fresh);
    if (kept && kept === next) next = next.nextSibling;
    else parent.insertBefore(kept ?? fresh, next);
  }
  while (next) {
    const surplus = next;
    next = next.nextSibling;
    surplus.remove();
  }
}

/** A table with a header row. Each row is a `tr`. */
export function table(headings, rows) {
  const head = headings.map((heading) => element("th", { scope: "col" }, heading));
  return element(
    "table",
    {},
    element("thead", {}, element("tr", {}, head)),
    element("tbody", {}, rows),
  );
}

function amend(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (node.nodeType === Node.TEXT_NODE) {
    node.data = fresh.data;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  update(node, ...fresh.childNodes);
}

function keyOf(node) {
  return node.dataset?.key;
}

function present(children) {
  return children.flat(Infinity).filter((child) => child || child === 0);
}
