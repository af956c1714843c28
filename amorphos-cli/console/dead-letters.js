// The dead letters, a page at a time, with show, retry and drop.

import { reasonOf } from "./api.js";
import { confirmed } from "./confirm.js";
import { button, byId, html, onCommand, render } from "./dom.js";
import { count, counted, path } from "./format.js";
import { showLetter } from "./letter.js";
import { pager, table } from "./table.js";

const PER_PAGE = 20;
const PER_REQUEST = 1000;

/** @typedef {"retry" | "renew" | "drop"} Change */

/** The changes that are asked about first. A plain retry runs nothing twice, and so is not. */
const CHANGES = {
  renew: {
    verb: "Retry as new",
    consequence: "They run afresh under new ids. One that expired keeps its id, since it may have taken effect.",
  },
  drop: { verb: "Drop", consequence: "A dropped message is never sent again. This cannot be undone." },
};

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
  /** The ids of the letters shown, if they are all that there were. @type {string[] | null} */
  #all = null;
  /** The latest request, whose answer alone counts. @type {Promise<unknown> | null} */
  #loading = null;

  /** @param {import("./api.js").Api} api */
  constructor(api) {
    this.#api = api;
    onCommand("show-letter", (id) => this.#open(id));
    onCommand("retry", (id) => this.#settle("retry", async () => [id]));
    onCommand("drop", async (id) => {
      const { verb, consequence } = CHANGES.drop;
      if (await confirmed(`Drop the message ${id}?`, consequence, verb)) await this.#settle("drop", async () => [id]);
    });
    for (const change of /** @type {const} */ (["retry", "renew", "drop"])) {
      onCommand(`${change}-all`, (host) => this.#settle(change, () => this.#agreedTo(change, host)));
    }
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

  /** @param {import("./api.js").Peer[]} peers @param {boolean} isUnknown Whether the database fails. */
  refresh(peers, isUnknown) {
    if (isUnknown) return this.#drawFailure("the database does not answer");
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
    [this.#trail, this.#all] = [[], null];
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

  /**
   * Counts the letters to `host`, and gives their ids unless the operator says no.
   * @param {Change} change
   * @param {string} host
   */
  async #agreedTo(change, host) {
    const ids = this.#all ?? (await this.#listAll(host));
    if (change === "retry") return ids;
    const { verb, consequence } = CHANGES[change];
    const which = `These are all dead letters to ${host || "every peer"} that have been counted. Any others stay.`;
    const letters = counted(ids.length, "dead letter");
    const question = change === "drop" ? `Drop ${letters}?` : `Retry ${letters} as new?`;
    return (await confirmed(question, `${which} ${consequence}`, verb)) ? ids : null;
  }

  /** @param {string} host */
  async #listAll(host) {
    const [ids, query] = [/** @type {string[]} */ ([]), { state: "dead", limit: String(PER_REQUEST), ...(host && { host }) }];
    for (let after = /** @type {number | null} */ (0); after !== null; ) {
      const page = await this.#api.outbox({ ...query, after: String(after) });
      ids.push(...page.messages.map(({ id }) => id));
      after = page.next;
    }
    return ids;
  }

  /** @param {Change} change @param {() => Promise<string[] | null>} choose */
  async #settle(change, choose) {
    const verb = change === "drop" ? "drop" : "retry";
    let outcome;
    try {
      const ids = await choose();
      if (!ids) return;
      let done = 0;
      for (let start = 0; start < ids.length; start += PER_REQUEST) {
        done += await this.#api.settle(verb, ids.slice(start, start + PER_REQUEST), change === "renew");
      }
      const letters = counted(done, "dead letter");
      const gone = done < ids.length && ` ${count(ids.length - done)} had been retried or dropped already.`;
      outcome = html("span", {}, verb === "retry" ? `Sending ${letters} again.` : `Dropped ${letters}.`, gone);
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
      this.#drawFailure(page);
    } else if (page.messages.length === 0 && this.#trail.length > 0) {
      this.#trail.pop();
      await this.#load();
    } else {
      this.#draw(page);
    }
  }

  /** @param {string} reason */
  #drawFailure(reason) {
    this.#all = null;
    render(byId("dead"), html("p", { class: "bad" }, `Cannot list the dead letters: ${reason}.`));
  }

  /** @param {import("./api.js").Page} page */
  #draw({ messages, next }) {
    this.#next = next;
    this.#all = next === null && this.#trail.length === 0 ? messages.map(({ id }) => id) : null;
    const isEmpty = messages.length === 0;
    const hosts = [...new Set(["", ...this.#hosts, this.#host])];
    const options = hosts.map((host) => html("option", { value: host, "data-key": host }, host || "every peer"));
    render(
      byId("dead-tools"),
      html("label", {}, "To", html("select", { id: "dead-host" }, ...options)),
      button("retry-all", this.#host, { "aria-disabled": isEmpty }, "Retry all"),
      button("renew-all", this.#host, { "aria-disabled": isEmpty }, "Retry all as new"),
      button("drop-all", this.#host, { "aria-disabled": isEmpty }, "Drop all"),
    );
    const select = /** @type {HTMLSelectElement} */ (byId("dead-host"));
    if (select.value !== this.#host) select.value = this.#host;
    render(
      byId("dead"),
      isEmpty
        ? html("p", { class: "empty" }, this.#host ? `No dead letters to ${this.#host}.` : "No dead letters.")
        : table("dead-title", COLUMNS, messages, (letter) => letter.id),
      pager("turn-dead", this.#trail.length, next !== null, `Page ${this.#trail.length + 1}`),
    );
  }
}
