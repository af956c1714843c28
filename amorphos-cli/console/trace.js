// The way of one message, found by its id or idempotency key, as `amorphos trace` tells it.

import { problemOf, reasonOf } from "./api.js";
import { button, byId, html, onCommand, render } from "./dom.js";

const TYPING_PAUSE_MS = 300;

/** @param {string} id */
const link = (id) => button("trace", id, { class: "link" }, id);

/** @param {import("./api.js").Trace} trace */
function way(trace) {
  /** @param {string} name @param {import("./dom.js").Child} value */
  const fact = (name, value) => (value ? [html("dt", {}, name), html("dd", {}, html("bdi", {}, value))] : []);
  const tries = trace.tries.flatMap(({ number, at, link, code, error }) =>
    fact(`Try ${number}`, `${new Date(at).toLocaleString()} · ${link ?? "no link"} · ${code ?? error ?? ""}`),
  );
  return html(
    "dl",
    { class: "facts" },
    ...fact("Id", trace.id),
    ...fact("From", trace.from),
    ...fact("To", trace.to),
    ...fact("Replaces", trace.replaces),
    ...fact("Stored", trace.stored && new Date(trace.stored).toLocaleString()),
    ...tries,
    ...fact("Tries", trace.attempts > trace.tries.length && `${trace.attempts} in all`),
    ...fact("State", trace.state),
    ...fact("Behind", trace.behind && link(trace.behind)),
    ...fact("Answer", trace.code),
  );
}

export class Tracer {
  #api;
  #search = /** @type {HTMLInputElement} */ (byId("peer-search"));
  /** What is traced; empty if nothing is. */
  #sought = "";
  /** Whether what is shown may go out of date, and no request for it is under way. */
  #isDue = false;

  /** @param {import("./api.js").Api} api @param {() => boolean} matchesPeer Of the text in the field. */
  constructor(api, matchesPeer) {
    this.#api = api;
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let typing;
    this.#search.addEventListener("input", () => {
      clearTimeout(typing);
      this.#sought = "";
      render(byId("trace"));
      if (!matchesPeer()) typing = setTimeout(() => this.#find(), TYPING_PAUSE_MS);
    });
    // A short key may be a part of some peer's name.
    this.#search.addEventListener("keydown", ({ key }) => key === "Enter" && this.#find());
    onCommand("trace", (id) => {
      this.#search.value = id;
      this.#search.dispatchEvent(new Event("input"));
    });
  }

  refresh() {
    if (this.#sought && this.#isDue) void this.#find();
  }

  async #find() {
    const sought = (this.#sought = this.#search.value.trim());
    if (!sought) return;
    this.#isDue = false;
    const found = await this.#api.trace(sought).catch((/** @type {Error} */ error) => error);
    if (sought !== this.#sought) return;
    const isUnknown = problemOf(found)?.kind === "not-found";
    this.#isDue = !isUnknown;
    if (Array.isArray(found)) render(byId("trace"), ...found.map(way));
    else if (isUnknown) render(byId("trace"), html("p", { class: "empty" }, "No message has that id or idempotency key."));
    else render(byId("trace"), html("p", { class: "bad" }, `Cannot look for a message: ${reasonOf(found)}.`));
  }
}
