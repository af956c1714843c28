// The blocked hosts, a page at a time, with block and unblock.

import { reasonOf } from "./api.js";
import { confirmed } from "./confirm.js";
import { button, byId, html, onCommand, render } from "./dom.js";
import { pager, table } from "./table.js";

const PER_PAGE = 20;
/** An imported list has thousands, and seldom changes. */
const KEPT_MS = 10_000;

/** @type {import("./table.js").Column<import("./api.js").Block>[]} */
const COLUMNS = [
  ["Host", "", ({ host }) => html("strong", {}, host)],
  ["Since", "short", ({ since }) => new Date(since).toLocaleString()],
  ["Reason", "prose", ({ reason }) => html("bdi", {}, reason)],
  ["Actions", "number buttons", ({ host }) => button("unblock", host, { "aria-label": `Unblock ${host}` }, "Unblock")],
];

export class Blocks {
  #api;
  /** @type {import("./api.js").Block[]} */
  #blocks = [];
  #page = 0;
  #askedAt = -Infinity;
  #search = /** @type {HTMLInputElement} */ (byId("block-search"));

  /** @param {import("./api.js").Api} api */
  constructor(api) {
    this.#api = api;
    const form = /** @type {HTMLFormElement} */ (byId("block"));
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      const [host, reason] = ["pattern", "reason"].map((name) => String(new FormData(form).get(name)).trim());
      const consequence = "Every link ends at once. No other host can reach this one, or be reached, until you unblock it.";
      if (host === "*" && !(await confirmed("Block *, which is every host?", consequence, "Block every host"))) return;
      if (await this.#change(api.block(host, reason || null), `Blocked ${host}.`, `${host} was blocked already.`)) form.reset();
    });
    onCommand("unblock", async (host) => {
      await this.#change(api.unblock(host), `Unblocked ${host}.`, `${host} was no longer blocked.`);
      byId("blocks-title").focus();
    });
    onCommand("turn-blocks", (step) => this.#draw(this.#page + Number(step)));
    this.#search.addEventListener("input", () => this.#draw(0));
  }

  refresh() {
    if (performance.now() - this.#askedAt > KEPT_MS) void this.#load();
  }

  async #load() {
    const askedAt = (this.#askedAt = performance.now());
    try {
      const blocks = await this.#api.blocks();
      if (askedAt !== this.#askedAt) return;
      this.#blocks = blocks;
      this.#draw(this.#page);
    } catch (error) {
      render(byId("blocks"), html("p", { class: "bad" }, `Cannot list the blocks: ${reasonOf(error)}`));
    }
  }

  /** @param {Promise<{count: number}>} request @param {string} changed @param {string} unchanged */
  async #change(request, changed, unchanged) {
    const outcome = await request.then(
      ({ count }) => (count > 0 ? changed : unchanged),
      (error) => html("span", { class: "bad" }, reasonOf(error)),
    );
    render(byId("blocks-outcome"), outcome);
    await this.#load();
    return typeof outcome === "string";
  }

  /** @param {number} page */
  #draw(page) {
    const words = this.#search.value.trim().toLowerCase();
    const found = this.#blocks.filter(({ host, reason }) => `${host} ${reason ?? ""}`.toLowerCase().includes(words));
    const pages = Math.max(1, Math.ceil(found.length / PER_PAGE));
    this.#page = Math.min(page, pages - 1);
    const rows = found.slice(this.#page * PER_PAGE, (this.#page + 1) * PER_PAGE);
    render(
      byId("blocks"),
      rows.length
        ? table("blocks-title", COLUMNS, rows, ({ host }) => host)
        : html("p", { class: "empty" }, words ? "No block matches." : "No host is blocked."),
      pager("turn-blocks", this.#page, this.#page < pages - 1, `Page ${this.#page + 1} of ${pages}`),
    );
  }
}
