// Building and updating the page. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {Child[]} children @returns {Node[]} */
function nodes(children) {
  return children.flatMap((child) => (child ? [typeof child === "string" ? new Text(child) : child] : []));
}

/** @param {string} namespace */
function builder(namespace) {
  /** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
  return (tag, attributes = {}, ...children) => {
    const element = document.createElementNS(namespace, tag);
    for (const [name, value] of Object.entries(attributes)) {
      if (value !== undefined) element.setAttribute(name, String(value));
    }
    element.append(...nodes(children));
    return element;
  };
}

export const html = builder("http://www.w3.org/1999/xhtml");
export const svg = builder("http://www.w3.org/2000/svg");

/**
 * Makes `parent` hold `children`, changing only what differs, so that focus and selected text
 * survive a refresh. An element with a `data-key` keeps its identity when its place changes.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function render(parent, ...children) {
  const focused = document.activeElement;
  patch(parent, nodes(children));
  if (focused instanceof HTMLElement && document.activeElement !== focused) {
    const heir = focused.isConnected ? focused : parent.closest("section")?.querySelector("h2");
    heir?.focus({ preventScroll: true });
  }
}

/** @param {Node} node @param {number} index */
function identity(node, index) {
  const key = node instanceof Element ? node.getAttribute("data-key") : null;
  return key === null ? `${node.nodeName} ${index}` : `${node.nodeName}=${key}`;
}

/** @param {Element} parent @param {Node[]} wanted */
function patch(parent, wanted) {
  const present = [...parent.childNodes];
  const unclaimed = new Map(present.map((node, index) => [identity(node, index), node]));
  const next = wanted.map((node, index) => {
    const kept = unclaimed.get(identity(node, index));
    unclaimed.delete(identity(node, index));
    if (kept) copy(node, kept);
    return kept ?? node;
  });
  const staying = new Set(next);
  for (const node of present) if (!staying.has(node)) node.remove();
  next.forEach((node, index) => {
    const occupant = parent.childNodes[index] ?? null;
    if (occupant !== node) parent.insertBefore(node, occupant);
  });
}

/** @param {Node} from @param {Node} to */
function copy(from, to) {
  if (from instanceof Element && to instanceof Element) {
    for (const name of to.getAttributeNames()) if (!from.hasAttribute(name)) to.removeAttribute(name);
    for (const { name, value } of from.attributes) if (to.getAttribute(name) !== value) to.setAttribute(name, value);
    patch(to, [...from.childNodes]);
  } else if (to.nodeValue !== from.nodeValue) {
    to.nodeValue = from.nodeValue;
  }
}

/**
 * A button that runs the command `name` of `onCommand`. It has no listener of its own, because
 * `render` may keep its predecessor in its place.
 * @param {string} name
 * @param {string} argument
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function button(name, argument, attributes, ...children) {
  const command = { "data-command": name, "data-argument": argument, "data-key": `${name} ${argument}` };
  return html("button", { type: "button", ...command, ...attributes }, ...children);
}

/** @param {string} name @param {(argument: string) => unknown} run */
export function onCommand(name, run) {
  document.addEventListener("click", ({ target }) => {
    const pressed = target instanceof Element ? target.closest(`[data-command="${name}"]`) : null;
    // `disabled` would take the focus away from a button that has just been used.
    if (pressed && pressed.getAttribute("aria-disabled") !== "true") run(pressed.getAttribute("data-argument") ?? "");
  });
}

/**
 * Makes a double click, or Enter held down, count once. By the second press the first has often done
 * its work, so that another row's button is under the pointer, or the same one is ready again.
 */
export function ignoreRepeatedPresses() {
  /** @param {Event} event */
  const ignore = (event) => {
    if (!(event.target instanceof Element) || !event.target.closest("button, input") || event.target.closest(".pager")) return;
    event.preventDefault();
    event.stopImmediatePropagation();
  };
  addEventListener("click", (event) => event.detail > 1 && ignore(event), { capture: true });
  addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && ignore(event), { capture: true });
}
