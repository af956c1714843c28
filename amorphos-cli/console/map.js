// The map: this host in the middle, with a line to each peer.

import { button, byId, html, render, svg } from "./dom.js";
import { counted } from "./format.js";
import { MARKS, backlog, badge, spoken } from "./health.js";

/** @typedef {import("./health.js").Diagnosed} Diagnosed */

const MOST_NAMED = 10;
const MOST_MARKED = 500;

/** @param {Diagnosed} peer @param {boolean} isChosen */
function node(peer, isChosen) {
  const waiting = backlog(peer);
  return button(
    "choose-peer",
    peer.host,
    { class: "node", "data-tone": peer.tone, "data-health": peer.health, "aria-pressed": isChosen, title: peer.host },
    html("strong", {}, peer.host),
    html("small", { class: "muted" }, badge(peer), peer.protocol && ` · ${peer.protocol}`),
    waiting && html("small", { class: `health ${peer["last-error"] || peer.dead ? peer.tone : "muted"}` }, waiting),
    peer["last-error"] && html("small", { class: "muted" }, peer["last-error"]),
  );
}

/** The style sheet places the hosts, whatever the screen's width, and the lines follow them. */
function drawLines() {
  const frame = byId("map").getBoundingClientRect();
  const hub = byId("hub").getBoundingClientRect();
  /** @param {number} x @param {number} y */
  const at = (x, y) => `${(x - frame.left).toFixed(1)} ${(y - frame.top).toFixed(1)}`;
  const lines = [...byId("map").querySelectorAll(".node")].map((element) => {
    const box = element.getBoundingClientRect();
    const y = box.top + box.height / 2;
    let d;
    if (box.left >= hub.right || box.right <= hub.left) {
      const [from, to] = box.left >= hub.right ? [hub.right, box.left] : [hub.left, box.right];
      const level = hub.top + hub.height / 2;
      const start = level + ((y - level) / frame.height) * hub.height * 0.7;
      const bend = (from + to) / 2;
      d = `M${at(from, start)}C${at(bend, start)} ${at(bend, y)} ${at(to, y)}`;
    } else {
      // Lines to lower peers run further out, so that none hides another.
      const x = box.left - 8 - (24 * (y - hub.bottom)) / frame.height;
      d = `M${at(x, hub.bottom)}L${at(x, y - 8)}Q${at(x, y)} ${at(x + 8, y)}L${at(box.left, y)}`;
    }
    return svg("path", { d, class: element.getAttribute("data-health") ?? "" });
  });
  render(byId("map-lines"), ...lines);
}

/** @param {Diagnosed[]} peers */
function crowd(peers) {
  if (peers.length === 0) return [];
  const tally = Object.keys(MARKS).flatMap((health) => {
    const having = peers.filter((peer) => peer.health === health).length;
    return having > 0 ? [`${having} ${spoken(health)}`] : [];
  });
  const marks = peers.slice(0, MOST_MARKED).map((peer) => {
    const title = [peer.host, spoken(peer.health), backlog(peer)].filter(Boolean).join(", ");
    return html("span", { class: peer.health, title }, MARKS[peer.health]);
  });
  return [
    html("p", { class: "muted" }, `${counted(peers.length, "more peer")} in the table: ${tally.join(", ")}`),
    html("div", { class: "crowd", "aria-hidden": true }, ...marks),
  ];
}

/** @param {string} name @param {Diagnosed[]} peers The worst first. @param {string | null} chosen */
export function drawMap(name, peers, chosen) {
  // In order of name, so that a peer stays in its place when its health changes.
  const named = peers.slice(0, MOST_NAMED).sort((a, b) => a.host.localeCompare(b.host));
  const nodes = named.map((peer) => node(peer, peer.host === chosen));
  const half = Math.ceil(nodes.length / 2);
  render(
    byId("map-hosts"),
    html("div", { class: "side" }, ...nodes.slice(0, half)),
    html("div", { class: "hub", id: "hub" }, html("strong", {}, name), html("small", {}, "this host")),
    html("div", { class: "side" }, ...nodes.slice(half)),
    peers.length === 0 && html("p", { class: "empty" }, "No peers yet. Make a call to meet one."),
  );
  render(byId("map-rest"), ...crowd(peers.slice(MOST_NAMED)));
  drawLines();
}
