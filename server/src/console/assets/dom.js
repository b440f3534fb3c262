// Views describe the page as tags, and `render` changes only what differs, so a refresh keeps focus,
// selection and scrolling. Strings only ever become text nodes or attribute values.

/** @type {WeakMap<Node, Tag>} */
const drawnFrom = new WeakMap();

/**
 * Describes an element. The name may carry classes, as in "td.mono". Among the props, `key` keeps
 * an element with its data when a list changes.
 * @param {string} name
 * @param {Record<string, unknown>} [props]
 * @param {Content[]} children
 * @returns {Tag}
 */
export function h(name, props = {}, ...children) {
  return { name, props, children: flatten(children) };
}

/**
 * @param {Content} content
 * @returns {(Tag | string)[]}
 */
function flatten(content) {
  if (Array.isArray(content)) return content.flatMap(flatten);
  return content ? [content] : [];
}

/**
 * Makes the children of `parent` match `content`.
 * @param {HTMLElement} parent
 * @param {Content} content
 */
export function render(parent, content) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) {
    const kind = kindOf(drawnFrom.get(node) ?? "");
    const nodes = spare.get(kind) ?? [];
    nodes.push(node);
    spare.set(kind, nodes);
  }
  const nodes = flatten(content).map((child) => draw(child, spare.get(kindOf(child))?.shift()));
  // Removing first means that the nodes that stay are not moved, which would cost them their focus.
  for (const node of [...spare.values()].flat()) {
    if (node.contains(document.activeElement)) focusOn(parent);
    node.remove();
  }
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * Gives the focus to any element, so that the keyboard keeps its place when a control goes.
 * @param {HTMLElement} element
 */
export function focusOn(element) {
  if (element.tabIndex < 0) element.tabIndex = -1;
  element.focus({ preventScroll: true });
}

/** @param {Tag | string} child */
function kindOf(child) {
  return typeof child === "string" ? "" : `${child.name} ${child.props.key ?? ""}`;
}

/**
 * @param {Tag | string} child
 * @param {ChildNode | undefined} old
 * @returns {ChildNode}
 */
function draw(child, old) {
  if (typeof child === "string") {
    if (old && old.nodeValue !== child) old.nodeValue = child;
    return old ?? document.createTextNode(child);
  }
  const element = old instanceof HTMLElement ? old : create(child.name);
  const before = drawnFrom.get(element)?.props ?? {};
  drawnFrom.set(element, child);
  render(element, child.children);
  for (const name of Object.keys({ ...before, ...child.props })) {
    if (name === "value" || before[name] !== child.props[name]) set(element, name, child.props[name]);
  }
  return element;
}

/** @param {string} name */
function create(name) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  return element;
}

/**
 * @param {HTMLElement} element
 * @param {string} name
 * @param {unknown} value
 */
function set(element, name, value) {
  if (name === "key") return;
  if (name.startsWith("on") || name === "defaultValue") Reflect.set(element, name, value);
  else if (name.startsWith("--")) element.style.setProperty(name, String(value));
  else if (name === "value") {
    // What somebody is typing wins over what the page last knew.
    if (element !== document.activeElement && Reflect.get(element, name) !== value) Reflect.set(element, name, value);
  } else if (value === undefined || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : String(value));
}

/**
 * The element that matches `selector`, which must exist.
 * @param {string} selector
 */
export function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * Keeps a submitted form on the page, and returns its fields.
 * @param {SubmitEvent} event
 */
export function submitted(event) {
  event.preventDefault();
  return new FormData(/** @type {HTMLFormElement} */ (event.target));
}
