// How a peer is, and why its messages do not arrive.

import { html } from "./dom.js";
import { count } from "./format.js";

/**
 * @typedef {import("./api.js").Peer} Peer
 * @typedef {Peer & {tone: "bad" | "warn" | "good" | "idle"}} Diagnosed
 */

export const MARKS = { up: "●", idle: "○", down: "✕", "not-answering": "◐", blocked: "⊘" };
const RANKS = { bad: 0, warn: 1, good: 2, idle: 3 };

/** @param {string} health */
export function spoken(health) {
  return health.replace("-", " ");
}

/** @param {Peer} peer */
export function badge(peer) {
  const mark = html("span", { "aria-hidden": true }, `${MARKS[peer.health]} `);
  return html("span", { class: `health ${peer.health}` }, mark, spoken(peer.health), peer.refused > 0 && `, ${count(peer.refused)} refused`);
}

/** Empty if there is none. @param {Peer} peer */
export function backlog({ pending, dead }) {
  return [pending && `${count(pending)} waiting`, dead && `${count(dead)} dead`].filter(Boolean).join(", ");
}

/**
 * Whether the database could not be asked. With no peer to say so, only the host's own trouble tells.
 * @param {Peer[]} peers
 * @param {import("./api.js").Concern[]} concerns
 */
export function isBacklogUnknown(peers, concerns) {
  return peers.length > 0 ? peers[0].pending === null : concerns.some(({ kind }) => kind === "host");
}

/** @param {Diagnosed} peer */
function isTroubled(peer) {
  return RANKS[peer.tone] <= RANKS.warn;
}

/** @param {Peer} a @param {Peer} b */
function byBacklog(a, b) {
  return (b.pending ?? 0) + (b.dead ?? 0) - (a.pending ?? 0) - (a.dead ?? 0);
}

/**
 * The host alone judges which peers are in trouble.
 * @param {Peer[]} peers
 * @param {import("./api.js").Concern[]} concerns
 * @returns {Diagnosed[]}
 */
export function worstFirst(peers, concerns) {
  const troubled = new Set(concerns.filter(({ kind }) => kind === "peer").map(({ subject }) => subject));
  /** @type {Diagnosed[]} */
  const diagnosed = peers.map((peer) => {
    if (troubled.has(peer.host)) return { ...peer, tone: peer.health === "down" ? "bad" : "warn" };
    return { ...peer, tone: peer.health === "up" ? "good" : "idle" };
  });
  // Healthy peers stay in order of name, or they would change places with every message.
  return diagnosed.sort((a, b) => RANKS[a.tone] - RANKS[b.tone] || (isTroubled(a) ? byBacklog(a, b) : 0));
}
