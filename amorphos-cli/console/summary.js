// The header, and the totals below it.

import { byId, html, render } from "./dom.js";
import { age, count } from "./format.js";

/** @param {import("./api.js").Host} host @param {import("./api.js").Peer[]} peers */
export function drawSummary(host, peers) {
  /** @param {string} health */
  const having = (health) => peers.filter((peer) => peer.health === health).length;
  /** @param {"pending" | "dead"} state */
  const total = (state) =>
    peers.some((peer) => peer[state] === null) ? null : peers.reduce((sum, peer) => sum + (peer[state] ?? 0), 0);

  const down = having("down");
  document.title = `${down ? `(${down} down) ` : ""}${host.name} · Amorphos`;
  render(byId("name"), host.name);
  const about = [
    `Amorphos ${host.version}`,
    host.store === "postgres" ? "PostgreSQL" : "SQLite",
    host.replica && `replica ${host.replica}`,
    `running for ${age(host["uptime-seconds"])}`,
  ];
  render(byId("about"), about.filter(Boolean).join(" · "));

  /** @type {[string, number | null, string][]} */
  const totals = [
    ["Peers up", having("up"), "good"],
    ["Peers idle", having("idle"), ""],
    ["Peers down", down, "bad"],
    ["Messages waiting", total("pending"), ""],
    ["Dead letters", total("dead"), "warn"],
  ];
  const tiles = totals.map(([label, value, tone]) =>
    html("div", {}, html("dt", {}, label), html("dd", { class: value === 0 ? "" : tone }, count(value))),
  );
  render(byId("totals"), ...tiles);
}
