// The header, and the totals below it.

import { byId, html, render } from "./dom.js";
import { age, count } from "./format.js";

const SOON_MS = 14 * 24 * 3600 * 1000;

/** @param {Date} expires */
function certificate(expires) {
  const [left, when] = [expires.getTime() - Date.now(), expires.toLocaleString()];
  if (left <= 0) return html("strong", { class: "bad" }, `Its certificate expired on ${when}. Peers refuse it: renew it.`);
  return html("span", { class: left < SOON_MS ? "warn" : "muted" }, `Its certificate expires on ${when}.`);
}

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
  const expires = host["certificate-expires"];
  render(byId("certificate"), expires !== null && certificate(new Date(expires)));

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
