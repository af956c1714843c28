// The table of peers, which says all that the map does.

import { button, byId, html, onCommand, render } from "./dom.js";
import { ago, count, size } from "./format.js";
import { badge, spoken } from "./health.js";
import { pager, table } from "./table.js";

/** @typedef {import("./health.js").Diagnosed} Diagnosed */

const PER_PAGE = 25;

/** @type {import("./table.js").Column<Diagnosed>[]} */
const COLUMNS = [
  ["Peer", "", (peer) => button("choose-peer", peer.host, { class: "link" }, peer.host)],
  ["Health", "short", badge],
  ["Protocol", "short", (peer) => peer.protocol],
  ["Waiting", "number", (peer) => count(peer.pending)],
  ["Dead", "number", (peer) => count(peer.dead)],
  ["Sent", "number", (peer) => count(peer.sent)],
  ["Received", "number", (peer) => count(peer.received)],
  ["Stored", "number", (peer) => size(peer["stored-bytes"])],
  ["Last heard", "number", ({ "last-heard-seconds": heard }) => heard !== null && ago(heard)],
  ["Last error", "prose", (peer) => peer["last-error"]],
];

export class PeerTable {
  #search = /** @type {HTMLInputElement} */ (byId("peer-search"));
  #page = 0;
  /** Whether no peer is listed. */
  isEmpty = true;

  /** @param {() => void} redraw */
  constructor(redraw) {
    this.#search.addEventListener("input", () => {
      this.#page = 0;
      redraw();
    });
    onCommand("turn-peers", (step) => {
      this.#page += Number(step);
      redraw();
    });
  }

  /** @param {Diagnosed[]} peers */
  draw(peers) {
    const sought = this.#search.value.trim().toLowerCase();
    const found = peers.filter((peer) =>
      [peer.host, spoken(peer.health), peer.protocol, peer["last-error"]].some((text) => text?.toLowerCase().includes(sought)),
    );
    this.isEmpty = found.length === 0;
    if (this.isEmpty) {
      render(byId("peers"), html("p", { class: "empty" }, sought ? "No peer matches." : "No peers yet."));
      return;
    }
    this.#page = Math.min(this.#page, Math.ceil(found.length / PER_PAGE) - 1);
    const start = this.#page * PER_PAGE;
    const end = Math.min(start + PER_PAGE, found.length);
    render(
      byId("peers"),
      table("peers-title", COLUMNS, found.slice(start, end), (peer) => peer.host),
      pager("turn-peers", this.#page, end < found.length, `${start + 1}–${end} of ${count(found.length)}`),
    );
  }
}
