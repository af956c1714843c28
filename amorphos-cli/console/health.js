// How a peer is, and why its messages do not arrive.

import { html } from "./dom.js";
import { count } from "./format.js";

/**
 * @typedef {import("./api.js").Peer} Peer
 * @typedef {Peer & {tone: "bad" | "warn" | "good" | "idle"}} Diagnosed
 */

export const MARKS = { up: "●", idle: "○", down: "✕" };
const RANKS = { bad: 0, warn: 1, good: 2, idle: 3 };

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

/** @param {Peer[]} peers @returns {Diagnosed[]} */
export function worstFirst(peers) {
  /** @type {Diagnosed[]} */
  const diagnosed = peers.map((peer) => {
    const calm = peer.health === "up" ? "good" : "idle";
    return { ...peer, tone: peer.health === "down" ? "bad" : peer["last-error"] || peer.dead ? "warn" : calm };
  });
  // Healthy peers stay in order of name, or they would change places with every message.
  return diagnosed.sort((a, b) => RANKS[a.tone] - RANKS[b.tone] || (isTroubled(a) ? byBacklog(a, b) : 0));
}
