// Tables, and the buttons that turn their pages.

import { button, html } from "./dom.js";

/**
 * @template T
 * @typedef {[label: string, style: string, cell: (row: T) => import("./dom.js").Child]} Column
 */

/**
 * @template T
 * @param {string} title The id of the heading that names it.
 * @param {Column<T>[]} columns
 * @param {T[]} rows
 * @param {(row: T) => string} key
 */
export function table(title, columns, rows, key) {
  const head = columns.map(([label, style]) => html("th", { scope: "col", class: style }, label));
  const body = rows.map((row) => {
    const cells = columns.map(([label, style, cell]) => html("td", { class: style, "data-label": label }, cell(row)));
    return html("tr", { "data-key": key(row) }, ...cells);
  });
  return html(
    "table",
    { "aria-labelledby": title, "data-key": "table" },
    html("thead", {}, html("tr", {}, ...head)),
    html("tbody", {}, ...body),
  );
}

/**
 * Nothing if there is only one page.
 * @param {string} command Is run with -1 or 1.
 * @param {number} page From 0.
 * @param {boolean} hasNext
 * @param {string} position
 */
export function pager(command, page, hasNext, position) {
  if (page === 0 && !hasNext) return null;
  return html(
    "div",
    { class: "bar pager", "data-key": "pager" },
    html("span", { class: "muted" }, position),
    button(command, "-1", { "aria-disabled": page === 0 }, "Previous"),
    button(command, "1", { "aria-disabled": !hasNext }, "Next"),
  );
}
