// What this host offers: its protocols, and the actions that are registered.

import { button, byId, html, render } from "./dom.js";
import { count, path } from "./format.js";
import { table } from "./table.js";

/** @type {import("./table.js").Column<import("./api.js").Stats["actions"][number]>[]} */
const COLUMNS = [
  [
    "Action",
    "",
    (action) => {
      const address = JSON.stringify({ protocol: action.protocol, service: action.service, action: action.action });
      return button("prepare-call", address, { class: "link", title: "Fill in the call form" }, path(action));
    },
  ],
  ["Durable", "short", (action) => (action.durable ? "yes" : "no")],
  ["Requests", "number", (action) => count(action.requests.count)],
  ["Failures", "number", (action) => count(action.failures)],
];

/** @param {string} label @param {import("./api.js").Protocol[]} protocols */
function offered(label, protocols) {
  const list = protocols.map(({ name, version }) => `${name} ${version}`).join(", ");
  return html("p", {}, html("span", { class: "muted" }, `${label}: `), list || "none");
}

/** @param {import("./api.js").Stats} stats */
function openStreams(stats) {
  const open = `serving ${count(stats["streams-served"])}, reading ${count(stats["streams-read"])}`;
  return html("p", {}, html("span", { class: "muted" }, "Open streams: "), open);
}

/** @param {import("./api.js").Host} host @param {import("./api.js").Stats} stats */
export function drawProtocols({ info }, stats) {
  render(
    byId("protocols"),
    offered("Connection protocols", info["connection-protocols"]),
    offered("Service protocols", info["service-protocols"]),
    openStreams(stats),
    table("protocols-title", COLUMNS, stats.actions, path),
  );
}
