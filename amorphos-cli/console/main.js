// The console: signs in, then keeps every part of the page up to date. See `docs/console.md`.

import { reasonOf } from "./api.js";
import { Attention } from "./attention.js";
import { Blocks } from "./blocks.js";
import { offerHosts, startCallForm } from "./call.js";
import { DeadLetters } from "./dead-letters.js";
import { byId, onCommand, render } from "./dom.js";
import { Follows } from "./follows.js";
import { worstFirst } from "./health.js";
import { History } from "./history.js";
import { drawMap } from "./map.js";
import { PeerTable } from "./peers.js";
import { drawPlots } from "./plots.js";
import { drawProtocols } from "./protocols.js";
import { isWrongToken, signIn, signOut } from "./sign-in.js";
import { drawSummary } from "./summary.js";

const REFRESH_MS = 2000;

/** @param {import("./api.js").Api} api */
function run(api) {
  const traffic = new History();
  const attention = new Attention(api, draw);
  const blocks = new Blocks(api);
  const peerTable = new PeerTable(draw);
  const deadLetters = new DeadLetters(api);
  const follows = new Follows(api);
  /** @type {{host: import("./api.js").Host, stats: import("./api.js").Stats, peers: import("./api.js").Peer[]} | undefined} */
  let seen;
  let seenAt = new Date();
  let isPaused = false;

  function draw() {
    if (!seen) return;
    const peers = worstFirst(seen.peers);
    drawSummary(seen.host, peers);
    attention.draw(peers);
    drawMap(seen.host.name, peers, attention.chosen);
    drawPlots(traffic);
    peerTable.draw(peers);
    drawProtocols(seen.host, seen.stats);
    offerHosts([seen.host.name, ...seen.peers.map((peer) => peer.host)]);
  }

  /** @param {string} notice @param {boolean} isLost */
  function announce(notice, isLost = false) {
    byId("stale").classList.toggle("lost", isLost);
    render(byId("stale"), notice && `${notice} This is how things stood at ${seenAt.toLocaleTimeString()}.`);
  }

  async function refresh() {
    try {
      const [host, stats, peers] = await Promise.all([api.host(), api.stats(), api.peers()]);
      if (isPaused) return;
      seen = { host, stats, peers };
      seenAt = new Date();
      traffic.add(stats, seenAt.getTime() / 1000);
      announce("");
      draw();
      // This needs the database, which must not hold up the rest when it is slow.
      deadLetters.refresh(peers);
      follows.refresh();
      blocks.refresh();
    } catch (error) {
      traffic.interrupt();
      if (isWrongToken(error)) location.reload();
      else announce(`Connection lost: ${reasonOf(error)}. Trying again.`, true);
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
    announce(isPaused ? "Paused." : "");
  });
  byId("sign-out").addEventListener("click", signOut);
  onCommand("show-dead", (host) => deadLetters.show(host));
  addEventListener("resize", draw);
  startCallForm(api);
  byId("console").hidden = false;
  byId("name").focus();
  void keepRefreshing();
}

signIn(run);
