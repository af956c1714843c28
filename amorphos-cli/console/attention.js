// The host's list of what needs attention, with the cause, the cure, and a closer look at a peer.

import { reasonOf } from "./api.js";
import { button, byId, html, onCommand, render } from "./dom.js";
import { ago, count, counted } from "./format.js";
import { backlog, badge } from "./health.js";

/**
 * @typedef {import("./api.js").Concern} Concern
 * @typedef {import("./health.js").Diagnosed} Diagnosed
 * @typedef {{host: string, at: Date, wasUp: boolean, report: import("./api.js").Step[] | string}} Inspection
 */

const MOST_SHOWN = 5;

/** @param {import("./api.js").Step} step */
function finding(step) {
  return html(
    "li",
    {},
    html("strong", { class: step.ok ? "good" : "bad" }, step.ok ? "✓ " : "✕ ", step.step),
    `: ${step.detail}`,
    step.advice && html("p", { class: "muted" }, `What to do: ${step.advice}`),
  );
}

/** @param {Inspection} inspection */
function findings({ at, report }) {
  if (typeof report === "string") return [report];
  return [html("p", { class: "muted" }, `Inspected at ${at.toLocaleString()}:`), html("ol", {}, ...report.map(finding))];
}

/** @param {{problem?: string, cause: string | null, advice: string | null}} concern */
function explanation({ problem, cause, advice }) {
  return [
    problem && html("p", {}, `${problem[0].toUpperCase()}${problem.slice(1)}.`),
    cause && html("p", {}, html("strong", {}, "Why: "), html("bdi", {}, cause)),
    advice && html("p", {}, html("strong", {}, "What to do: "), advice),
  ];
}

/** @param {Concern} concern One that is not about a peer. */
function plainCard(concern) {
  const link = concern.kind === "feed" && html("a", { href: "#feeds-title" }, "Follows");
  const head = html("div", { class: "bar" }, html("h3", { class: "grow" }, concern.subject), link);
  return html("article", { class: "case bad", "aria-label": concern.subject }, head, ...explanation(concern));
}

export class Attention {
  /** The peer picked in the map or the table, which is shown however well it is. @type {string | null} */
  chosen = null;
  /** @type {Inspection | null} */
  #inspection = null;
  /** @type {Map<string, Diagnosed>} */
  #peers = new Map();

  /** @param {import("./api.js").Api} api @param {() => void} redraw */
  constructor(api, redraw) {
    onCommand("choose-peer", (host) => {
      this.chosen = this.chosen === host ? null : host;
      this.#inspection = null;
      redraw();
      if (this.chosen) byId("attention").querySelector("article")?.focus();
    });
    onCommand("inspect", async (host) => {
      /** @type {Inspection} */
      const inspection = { host, at: new Date(), wasUp: this.#peers.get(host)?.health === "up", report: "Inspecting…" };
      this.#inspection = inspection;
      redraw();
      inspection.report = await api.inspect(host).catch((error) => `Cannot inspect: ${reasonOf(error)}.`);
      redraw();
    });
  }

  /** @param {Concern[]} concerns @param {Diagnosed[]} peers @param {boolean} isLive */
  draw(concerns, peers, isLive) {
    this.#peers = new Map(peers.map((peer) => [peer.host, peer]));
    this.#forgetOutdatedInspection();
    /** @param {Concern} concern */
    const peerOf = ({ kind, subject }) => (kind === "peer" ? this.#peers.get(subject) : undefined);
    const chosen = this.#peers.get(this.chosen ?? "");
    const others = concerns.filter((concern) => !chosen || peerOf(concern) !== chosen);
    const cards = others.slice(0, MOST_SHOWN).map((concern) => {
      const peer = peerOf(concern);
      return peer ? this.#peerCard(peer, concern) : plainCard(concern);
    });
    const more = others.length - MOST_SHOWN;
    const allWell = peers.some((peer) => peer.health === "down")
      ? "✓ Nothing needs attention."
      : "✓ No peer is down, and nothing is stuck.";
    render(
      byId("attention"),
      chosen && this.#peerCard(chosen, concerns.find((concern) => peerOf(concern) === chosen)),
      ...cards,
      more > 0 && html("p", { class: "muted" }, `${counted(more, "more item")}: see the tables, or amorphos attention.`),
      concerns.length === 0 && html("p", { class: "empty" }, isLive ? allWell : "Unknown until the page refreshes again."),
    );
  }

  /** Findings go when the peer comes up or stops being up, unless it was the inspection that linked it. */
  #forgetOutdatedInspection() {
    if (!this.#inspection) return;
    const { host, wasUp, report } = this.#inspection;
    const isUp = this.#peers.get(host)?.health === "up";
    const hasPassed = Array.isArray(report) && report.every((step) => step.ok);
    if (isUp === wasUp) return;
    if (isUp && (hasPassed || report === "Inspecting…")) this.#inspection.wasUp = true;
    else this.#inspection = null;
  }

  /** @param {Diagnosed} peer @param {Concern} [concern] */
  #peerCard(peer, concern) {
    const heard = peer["last-heard-seconds"];
    const facts = [
      !concern && backlog(peer),
      !concern && `${count(peer.sent)} sent, ${count(peer.received)} received`,
      heard === null ? "not heard from" : `last heard ${ago(heard)}`,
    ];
    return html(
      "article",
      { class: `case ${peer.tone}`, "data-key": peer.host, "aria-label": peer.host, tabindex: -1 },
      html(
        "div",
        { class: "bar" },
        html("h3", {}, peer.host),
        html("span", { class: "grow" }, badge(peer)),
        Boolean(peer.dead) && button("show-dead", peer.host, {}, "Dead letters"),
        button("inspect", peer.host, {}, "Inspect"),
      ),
      html("p", { class: "muted" }, facts.filter(Boolean).join(" · ")),
      ...explanation(concern ?? { cause: peer["last-error"], advice: peer.advice }),
      html(
        "div",
        { role: "status", "data-key": "inspection" },
        ...(this.#inspection?.host === peer.host ? findings(this.#inspection) : []),
      ),
    );
  }
}
