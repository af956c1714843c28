// The title, the header, and the warning and totals below it.

import { byId, html, render } from "./dom.js";
import { age, count, counted, size } from "./format.js";
import { isBacklogUnknown } from "./health.js";

/** @param {import("./api.js").Concern[]} concerns */
function drawAlarm(concerns) {
  const [first, more] = [concerns.at(0), concerns.length - 1];
  const text = first && `⚠ ${first.subject}: ${first.problem}.${more ? ` And ${count(more)} more.` : ""}`;
  render(byId("alarm"), text && html("a", { href: "#attention-title" }, text));
}

/** Shows nothing until a file has moved. @param {import("./api.js").Stats["files"]} files */
export function drawFiles(files) {
  const [sent, fetched, cached] = [files["sent-bytes"], files["fetched-bytes"], files["cache-bytes"]];
  const running = files.downloads + files.fetches.length;
  const text = `Files: ${size(sent)} sent, ${size(fetched)} fetched, ${size(cached)} cached, ${counted(running, "transfer")} now.`;
  render(byId("files"), sent + fetched + cached + running > 0 && text);
}

/**
 * @param {import("./api.js").Host} host
 * @param {import("./health.js").Diagnosed[]} peers
 * @param {import("./api.js").Concern[]} concerns
 * @param {string} whyStale Empty while the page is live.
 */
export function drawSummary(host, peers, concerns, whyStale) {
  /** @param {string} health */
  const having = (health) => peers.filter((peer) => peer.health === health).length;
  /** @param {"pending" | "dead"} state */
  const total = (state) =>
    isBacklogUnknown(peers, concerns) ? null : peers.reduce((sum, peer) => sum + (peer[state] ?? 0), 0);

  const alarm = concerns.length > 0 && `⚠ ${count(concerns.length)} ${concerns.length === 1 ? "needs" : "need"} attention`;
  const flags = [whyStale, alarm].filter(Boolean).join(", ");
  document.title = `${flags && `(${flags}) `}${host.name} · Amorphos`;
  drawAlarm(concerns);
  render(byId("name"), host.name);
  const about = [
    `Amorphos ${host.version}`,
    host.store === "postgres" ? "PostgreSQL" : "SQLite",
    host.replica && `replica ${host.replica}`,
    `running for ${age(host["uptime-seconds"])}`,
  ];
  render(byId("about"), about.filter(Boolean).join(" · "));
  const expires = host["certificate-expires"];
  const tense = expires !== null && Date.parse(expires) <= Date.now() ? "expired" : "expires";
  render(byId("certificate"), expires !== null && `Its certificate ${tense} on ${new Date(expires).toLocaleString()}.`);

  /** @type {[string, number | null, string][]} */
  const totals = [
    ["Peers up", having("up"), "good"],
    ["Peers idle", having("idle"), ""],
    ["Peers down", having("down"), peers.some((peer) => peer.tone === "bad") ? "bad" : ""],
    ["Messages waiting", total("pending"), ""],
    ["Dead letters", total("dead"), "warn"],
  ];
  const tiles = totals.map(([label, value, tone]) =>
    html("div", {}, html("dt", {}, label), html("dd", { class: value === 0 ? "" : tone }, count(value))),
  );
  render(byId("totals"), ...tiles);
}
