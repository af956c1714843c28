// The feeds that this host publishes and follows, and the topics that do not move, with retry and skip.

import { reasonOf } from "./api.js";
import { confirmed } from "./confirm.js";
import { button, byId, html, onCommand, render } from "./dom.js";
import { count, counted } from "./format.js";
import { table } from "./table.js";

const MOST_SHOWN = 20;

/** @type {import("./table.js").Column<import("./api.js").FollowedFeed>[]} */
const FEEDS = [
  ["Followed feed", "", (feed) => html("strong", {}, feed.feed)],
  ["Topics", "number", (feed) => count(feed.follows)],
  ["Lag", "number", (feed) => count(feed.lag)],
  ["Retrying", "number", (feed) => count(feed.retrying)],
  ["Stopped", "number", (feed) => html("span", { class: feed.stopped ? "bad" : "" }, count(feed.stopped))],
];

/** @type {import("./table.js").Column<import("./api.js").Follow>[]} */
const TOPICS = [
  [
    "Topic in trouble",
    "",
    ({ topic, host, protocol, feed }) =>
      html("div", {}, html("bdi", {}, JSON.stringify(topic)), html("p", { class: "muted" }, `${host}/${protocol}/${feed}`)),
  ],
  ["State", "short", ({ state }) => html("span", { class: state === "stopped" ? "bad" : "" }, state)],
  ["Lag", "number", (follow) => count(follow.lag)],
  ["Why", "prose", (follow) => html("bdi", {}, follow.problem)],
  [
    "Actions",
    "number buttons",
    ({ id, "stuck-at": event }) =>
      html(
        "span",
        {},
        button("retry-follow", String(id), { "aria-label": `Retry follow ${id}` }, "Retry"),
        event !== null && button("skip-events", String(id), { "aria-label": `Skip ahead in follow ${id}` }, "Skip"),
      ),
  ],
];

export class Follows {
  #api;
  #isLoading = false;
  /** @type {import("./api.js").Follow[]} */
  #shown = [];

  /** @param {import("./api.js").Api} api */
  constructor(api) {
    this.#api = api;
    onCommand("retry-follow", (id) => this.#mend("retry", api.retryFollow(id), "Trying again."));
    onCommand("skip-events", async (id) => {
      const follow = this.#shown.find((follow) => String(follow.id) === id);
      if (!follow || follow["stuck-at"] === null) return;
      const { host, protocol, feed, topic, number, "stuck-at": event } = follow;
      const events = event === (number ?? 0) + 1 ? `event ${event}` : `the events up to ${event}`;
      const question = `Skip ${events} of ${host}/${protocol}/${feed}${topic && `, topic ${JSON.stringify(topic)}`}?`;
      if (!(await confirmed(question, "What is skipped is never handled.", "Skip"))) return;
      await this.#mend("skip", api.skip(follow.id, event), `Skipped ${events}.`);
    });
  }

  refresh() {
    if (this.#isLoading) return;
    this.#isLoading = true;
    this.#load()
      .catch((error) => render(byId("follows"), html("p", { class: "bad" }, `Cannot list the follows: ${reasonOf(error)}.`)))
      .finally(() => (this.#isLoading = false));
  }

  /** @param {string} verb @param {Promise<unknown>} request @param {string} success */
  async #mend(verb, request, success) {
    const outcome = await request.then(
      () => html("span", {}, success),
      (error) => html("span", { class: "bad" }, `Cannot ${verb}: ${reasonOf(error)}.`),
    );
    render(byId("feeds-outcome"), outcome);
    this.refresh();
  }

  async #load() {
    const { feeds, watches, followed } = await this.#api.feeds();
    const troubled = followed.reduce((sum, feed) => sum + feed.stopped + feed.retrying, 0);
    const states = troubled > 0 ? ["stopped", "retrying"] : [];
    const pages = await Promise.all(states.map((state) => this.#api.follows({ state, limit: String(MOST_SHOWN) })));
    const topics = (this.#shown = pages.flat().slice(0, MOST_SHOWN));
    const worst = followed.toSorted((a, b) => b.stopped - a.stopped || b.retrying - a.retrying || b.lag - a.lag);
    const rest = (/** @type {number} */ all, /** @type {string} */ noun) =>
      all > MOST_SHOWN && html("p", { class: "muted" }, `${counted(all - MOST_SHOWN, noun)}: see amorphos follows list.`);

    byId("feeds-panel").hidden = byId("feeds-link").hidden = feeds.length + followed.length === 0;
    render(
      byId("feeds"),
      feeds.length > 0 &&
        html("p", {}, html("span", { class: "muted" }, "Published: "), `${feeds.join(", ")} · watches: ${count(watches)}`),
      worst.length > 0 && table("feeds-title", FEEDS, worst.slice(0, MOST_SHOWN), (feed) => feed.feed),
      rest(worst.length, "more feed"),
    );
    render(
      byId("follows"),
      topics.length > 0 && table("feeds-title", TOPICS, topics, (follow) => String(follow.id)),
      rest(troubled, "more topic"),
    );
  }
}
