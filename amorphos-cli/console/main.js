// The console: signs in, then keeps every part of the page up to date. See `docs/console.md`.

import { reasonOf } from "./api.js";
import { Attention } from "./attention.js";
import { Blocks } from "./blocks.js";
import { offerHosts, startCallForm } from "./call.js";
import { DeadLetters } from "./dead-letters.js";
import { byId, ignoreRepeatedPresses, onCommand, render } from "./dom.js";
import { Follows } from "./follows.js";
import { isBacklogUnknown, worstFirst } from "./health.js";
import { History } from "./history.js";
import { drawMap } from "./map.js";
import { PeerTable } from "./peers.js";
import { drawPlots } from "./plots.js";
import { drawProtocols } from "./protocols.js";
import { isWrongToken, signIn, signOut } from "./sign-in.js";
import { drawFiles, drawSummary } from "./summary.js";
import { Tracer } from "./trace.js";

const REFRESH_MS = 2000;
const ELSEWHERE = "If the host has restarted on another port, the file admin-address in its data folder has the new address.";

/** @param {import("./api.js").Api} api */
function run(api) {
  const traffic = new History();
  const attention = new Attention(api, draw);
  const blocks = new Blocks(api);
  const peerTable = new PeerTable(draw);
  const deadLetters = new DeadLetters(api);
  const follows = new Follows(api);
  const tracer = new Tracer(api, () => !peerTable.isEmpty);
  const look = () => Promise.all([api.host(), api.stats(), api.peers(), api.attention()]);
  /** @type {Awaited<ReturnType<typeof look>> | undefined} */
  let seen;
  let seenAt = new Date();
  let isPaused = false;
  /** Why what is shown may be out of date; empty while it is not. */
  let whyStale = "";

  function draw() {
    if (!seen) return;
    const [host, stats, listed, concerns] = seen;
    const peers = worstFirst(listed, concerns);
    drawSummary(host, peers, concerns, whyStale);
    drawFiles(stats.files);
    attention.draw(concerns, peers, !whyStale);
    drawMap(host.name, peers, attention.chosen);
    drawPlots(traffic);
    peerTable.draw(peers);
    drawProtocols(host, stats);
    offerHosts([host.name, ...listed.map((peer) => peer.host)]);
  }

  /** @param {"" | "paused" | "no connection"} why @param {string} notice */
  function announce(why, notice = "") {
    whyStale = why;
    byId("stale").classList.toggle("lost", why === "no connection");
    render(byId("stale"), notice && `${notice} This is how things stood at ${seenAt.toLocaleTimeString()}.`);
    draw();
  }

  async function refresh() {
    try {
      const latest = await look();
      if (isPaused) return;
      const [, stats, peers, concerns] = (seen = latest);
      seenAt = new Date();
      traffic.add(stats, seenAt.getTime() / 1000);
      announce("");
      // These need the database, which must not hold up the rest when it is slow.
      deadLetters.refresh(peers, isBacklogUnknown(peers, concerns));
      follows.refresh();
      blocks.refresh();
      tracer.refresh();
    } catch (error) {
      traffic.interrupt();
      if (isWrongToken(error)) location.reload();
      else announce("no connection", `Connection lost: ${reasonOf(error)}. Trying again. ${ELSEWHERE}`);
    }
  }

  async function keepRefreshing() {
    if (!isPaused) await refresh();
    setTimeout(keepRefreshing, REFRESH_MS);
  }

  byId("pause").addEventListener("click", () => {
    isPaused = !isPaused;
    traffic.interrupt();
    render(byId("pause"), isPaused ? "Resume" : "Pause");
    announce("paused", isPaused ? "Paused." : "Resuming.");
  });
  byId("sign-out").addEventListener("click", signOut);
  onCommand("show-dead", (host) => deadLetters.show(host));
  addEventListener("resize", draw);
  startCallForm(api);
  byId("console").hidden = false;
  byId("name").focus();
  void keepRefreshing();
}

ignoreRepeatedPresses();
signIn(run);
