// How a peer is, and why its messages do not arrive.

import { html } from "./dom.js";
import { count } from "./format.js";

/**
 * @typedef {import("./api.js").Peer} Peer
 * @typedef {Peer & {cause: string | null, tone: "bad" | "warn" | "good" | "idle"}} Diagnosed
 */

export const MARKS = { up: "●", idle: "○", down: "✕" };
const RANKS = { bad: 0, warn: 1, good: 2, idle: 3 };
/** Each costs a request at every refresh. */
const MOST_LOOKED_INTO = 10;

/** @param {Peer} peer */
export function badge(peer) {
  const mark = html("span", { "aria-hidden": true }, `${MARKS[peer.health]} `);
  return html("span", { class: `health ${peer.health}` }, mark, peer.health);
}

/** Empty if there is none. @param {Peer} peer */
export function backlog({ pending, dead }) {
  return [pending && `${count(pending)} waiting`, dead && `${count(dead)} dead`].filter(Boolean).join(", ");
}

/** @param {Diagnosed} peer */
export function isTroubled(peer) {
  return RANKS[peer.tone] <= RANKS.warn;
}

/** @param {Peer} a @param {Peer} b */
function byBacklog(a, b) {
  return (b.pending ?? 0) + (b.dead ?? 0) - (a.pending ?? 0) - (a.dead ?? 0);
}

/** A peer can be reachable and still refuse its messages. Then only the outbox knows why. */
export class Diagnoses {
  #api;
  /** @type {Map<string, string | null>} */
  #refusals = new Map();
  #isAsking = false;

  /** @param {import("./api.js").Api} api */
  constructor(api) {
    this.#api = api;
  }

  /** @param {Peer[]} peers */
  async refresh(peers) {
    if (this.#isAsking) return;
    this.#isAsking = true;
    const unexplained = peers.filter((peer) => !peer["last-error"] && backlog(peer)).sort(byBacklog);
    const asked = unexplained.slice(0, MOST_LOOKED_INTO).map(async (peer) => {
      const waiting = peer.pending && (await this.#oldestError(peer.host, "pending"));
      const refusal = waiting || (peer.dead && (await this.#oldestError(peer.host, "dead")));
      return /** @type {const} */ ([peer.host, refusal || null]);
    });
    try {
      this.#refusals = new Map(await Promise.all(asked));
    } catch {
      // What was known stays. The list of dead letters reports an outbox that cannot be read.
    }
    this.#isAsking = false;
  }

  /** @param {string} host @param {string} state */
  async #oldestError(host, state) {
    const page = await this.#api.outbox({ host, state, limit: "1" });
    return page.messages[0]?.["last-error"];
  }

  /** @param {Peer[]} peers @returns {Diagnosed[]} */
  worstFirst(peers) {
    /** @type {Diagnosed[]} */
    const diagnosed = peers.map((peer) => {
      const cause = peer["last-error"] ?? ((backlog(peer) && this.#refusals.get(peer.host)) || null);
      const calm = peer.health === "up" ? "good" : "idle";
      return { ...peer, cause, tone: peer.health === "down" ? "bad" : cause || peer.dead ? "warn" : calm };
    });
    // Healthy peers stay in order of name, or they would change places with every message.
    return diagnosed.sort((a, b) => RANKS[a.tone] - RANKS[b.tone] || (isTroubled(a) ? byBacklog(a, b) : 0));
  }
}
