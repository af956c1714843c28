// The dead letters, a page at a time, with show, retry and drop.

import { reasonOf } from "./api.js";
import { button, byId, html, onCommand, render } from "./dom.js";
import { counted, path } from "./format.js";
import { showLetter } from "./letter.js";
import { pager, table } from "./table.js";

const PER_PAGE = 20;

/** @type {import("./table.js").Column<import("./api.js").Message>[]} */
const COLUMNS = [
  ["To", "", (letter) => html("div", {}, html("strong", {}, letter.host), html("p", { class: "muted" }, path(letter)))],
  ["Id", "short", (letter) => html("code", {}, letter.id)],
  ["Stored", "short", (letter) => new Date(letter.stored).toLocaleString()],
  ["Attempts", "number", (letter) => String(letter.attempts)],
  ["Why", "prose", (letter) => letter["last-error"]],
  [
    "Actions",
    "number buttons",
    ({ id }) =>
      html(
        "span",
        {},
        button("show-letter", id, { "aria-label": `Show ${id}` }, "Show"),
        button("retry", id, { "aria-label": `Retry ${id}` }, "Retry"),
        button("drop", id, { "aria-label": `Drop ${id}` }, "Drop"),
      ),
  ],
];

/** @param {string} question @returns {Promise<boolean>} */
function confirmDrop(question) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
  render(byId("confirm-question"), question);
  // Escape leaves the value as it was, which may be the last answer.
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "drop"), { once: true });
  });
}

export class DeadLetters {
  #api;
  /** Whose letters are shown; empty for everybody's. */
  #host = "";
  /** @type {string[]} */
  #hosts = [];
  /** The `after` of each page from the second to the one shown. @type {number[]} */
  #trail = [];
  /** @type {number | null} */
  #next = null;
  /** The latest request, whose answer alone counts. @type {Promise<unknown> | null} */
  #loading = null;

  /** @param {import("./api.js").Api} api */
  constructor(api) {
    this.#api = api;
    onCommand("show-letter", (id) => this.#open(id));
    onCommand("retry", (id) => this.#settle("retry", { id }));
    onCommand("retry-all", (host) => this.#settle("retry", host ? { host } : {}));
    onCommand("drop", async (id) => {
      if (await confirmDrop(`Drop the message ${id}?`)) await this.#settle("drop", { id });
    });
    onCommand("drop-all", async (host) => {
      const question = `Drop all dead letters to ${host || "every peer"}?`;
      if (await confirmDrop(question)) await this.#settle("drop", host ? { host } : {});
    });
    onCommand("turn-dead", (step) => {
      if (step === "-1") this.#trail.pop();
      else if (this.#next !== null) this.#trail.push(this.#next);
      this.#next = null;
      void this.#load();
    });
    byId("dead-tools").addEventListener("change", ({ target }) => {
      if (target instanceof HTMLSelectElement) this.#narrow(target.value);
    });
  }

  /** @param {import("./api.js").Peer[]} peers */
  refresh(peers) {
    this.#hosts = peers.filter((peer) => peer.dead).map((peer) => peer.host);
    if (!this.#loading) void this.#load();
  }

  /** @param {string} host */
  show(host) {
    this.#narrow(host);
    byId("dead-title").focus();
  }

  /** @param {string} host */
  #narrow(host) {
    this.#host = host;
    this.#trail = [];
    void this.#load();
  }

  /** @param {string} id */
  async #open(id) {
    let outcome;
    try {
      if (!(await showLetter(await this.#api.show(id)))) return;
      outcome = html("span", {}, `Sending it again as ${await this.#api.retryAsNew(id)}.`);
    } catch (error) {
      outcome = html("span", { class: "bad" }, `That failed: ${reasonOf(error)}.`);
    }
    render(byId("dead-outcome"), outcome);
    await this.#load();
  }

  /** @param {"retry" | "drop"} verb @param {{id?: string, host?: string}} selection */
  async #settle(verb, selection) {
    let outcome;
    try {
      const letters = counted(await this.#api.settle(verb, selection), "dead letter");
      outcome = html("span", {}, verb === "retry" ? `Sending ${letters} again.` : `Dropped ${letters}.`);
    } catch (error) {
      outcome = html("span", { class: "bad" }, `Cannot ${verb}: ${reasonOf(error)}.`);
    }
    render(byId("dead-outcome"), outcome);
    await this.#load();
  }

  /** @returns {Promise<void>} */
  async #load() {
    const query = { state: "dead", limit: String(PER_PAGE), after: String(this.#trail.at(-1) ?? 0) };
    const loading = this.#api.outbox(this.#host ? { ...query, host: this.#host } : query).catch(reasonOf);
    this.#loading = loading;
    const page = await loading;
    if (this.#loading !== loading) return;
    this.#loading = null;
    if (typeof page === "string") {
      render(byId("dead"), html("p", { class: "bad" }, `Cannot list the dead letters: ${page}.`));
    } else if (page.messages.length === 0 && this.#trail.length > 0) {
      this.#trail.pop();
      await this.#load();
    } else {
      this.#draw(page);
    }
  }

  /** @param {import("./api.js").Page} page */
  #draw({ messages, next }) {
    this.#next = next;
    const isEmpty = messages.length === 0;
    const hosts = [...new Set(["", ...this.#hosts, this.#host])];
    const options = hosts.map((host) => html("option", { value: host, "data-key": host }, host || "every peer"));
    render(
      byId("dead-tools"),
      html("label", {}, "To", html("select", { id: "dead-host" }, ...options)),
      button("retry-all", this.#host, { "aria-disabled": isEmpty }, "Retry all"),
      button("drop-all", this.#host, { "aria-disabled": isEmpty }, "Drop all"),
    );
    const select = /** @type {HTMLSelectElement} */ (byId("dead-host"));
    if (select.value !== this.#host) select.value = this.#host;
    render(
      byId("dead"),
      isEmpty
        ? html("p", { class: "empty" }, "No dead letters.")
        : table("dead-title", COLUMNS, messages, (letter) => letter.id),
      pager("turn-dead", this.#trail.length, next !== null, `Page ${this.#trail.length + 1}`),
    );
  }
}
