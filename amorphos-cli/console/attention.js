// The peers that are not getting their messages: the cause, the cure, and a closer look.

import { reasonOf } from "./api.js";
import { button, byId, html, onCommand, render } from "./dom.js";
import { ago, count, counted } from "./format.js";
import { backlog, badge, isTroubled } from "./health.js";

/** @typedef {import("./health.js").Diagnosed} Diagnosed */

const MOST_SHOWN = 3;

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

export class Attention {
  /** The peer picked in the map or the table, which is shown however well it is. @type {string | null} */
  chosen = null;
  /** @type {{host: string, report: import("./api.js").Step[] | string} | null} */
  #inspection = null;

  /** @param {import("./api.js").Api} api @param {() => void} redraw */
  constructor(api, redraw) {
    onCommand("choose-peer", (host) => {
      this.chosen = this.chosen === host ? null : host;
      this.#inspection = null;
      redraw();
      if (this.chosen) byId("attention").querySelector("article")?.focus();
    });
    onCommand("inspect", async (host) => {
      /** @type {{host: string, report: import("./api.js").Step[] | string}} */
      const inspection = { host, report: "Inspecting…" };
      this.#inspection = inspection;
      redraw();
      inspection.report = await api.inspect(host).catch((error) => `Cannot inspect: ${reasonOf(error)}.`);
      redraw();
    });
  }

  /** @param {Diagnosed[]} peers The worst first. */
  draw(peers) {
    const chosen = peers.filter((peer) => peer.host === this.chosen);
    const troubled = peers.filter((peer) => isTroubled(peer) && peer.host !== this.chosen);
    const more = troubled.length - MOST_SHOWN;
    render(
      byId("attention"),
      ...[...chosen, ...troubled.slice(0, MOST_SHOWN)].map((peer) => this.#card(peer)),
      more > 0 && html("p", { class: "muted" }, `${counted(more, "more peer")} in trouble: see the table.`),
      peers.some((peer) => peer.pending === null)
        ? html("p", { class: "bad" }, "The database does not answer, so backlogs are unknown.")
        : !peers.some(isTroubled) && html("p", { class: "empty" }, "✓ No peer is down, and nothing is stuck."),
    );
  }

  /** @param {Diagnosed} peer */
  #card(peer) {
    const heard = peer["last-heard-seconds"];
    const report = this.#inspection?.host === peer.host ? this.#inspection.report : null;
    const facts = [
      backlog(peer),
      !isTroubled(peer) && `${count(peer.sent)} sent, ${count(peer.received)} received`,
      heard === null ? "not heard from" : `last heard ${ago(heard)}`,
    ];
    const advice = peer.advice ?? (peer.dead ? "remove the cause, then retry the dead letters" : null);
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
      peer["last-error"] && html("p", {}, html("strong", {}, "Why: "), html("bdi", {}, peer["last-error"])),
      advice && html("p", {}, html("strong", {}, "What to do: "), advice),
      html(
        "div",
        { role: "status", "data-key": "inspection" },
        Array.isArray(report) ? html("ol", {}, ...report.map(finding)) : report,
      ),
    );
  }
}
