// Short scenes in which the console could mislead an operator. `tests/integration/console/scenes.rs`
// runs the hosts, and this script with the names of the scenes to play.

import assert from "node:assert/strict";
import { createInterface } from "node:readline";
import { launch } from "./chromium.js";

const [A, B] = ["a.example", "b.example"];
const ORDER = [B, "shop", "desk", "order"];

const input = createInterface({ input: process.stdin });
const replies = input[Symbol.asyncIterator]();
const browser = await launch();
/** @type {string[]} */
const crashes = [];

/** Has something happen outside the browser. @param {string[]} wish @returns {Promise<string>} */
async function ask(...wish) {
  console.log(JSON.stringify(wish));
  return JSON.parse((await replies.next()).value);
}

/** What `amorphos` prints at the host `a`. @param {string[]} words */
const amorphos = (...words) => ask("run", "a", ...words);

/** Sends an order that the program refuses, and gives its id once it is a dead letter. */
async function deadLetter() {
  const id = await amorphos("send", ...ORDER);
  assert.match(await amorphos("outbox", "answer", id, "--timeout", "90s"), /is dead/);
  return id;
}

/** Opens the console of a daemon in a new tab. */
async function open(daemon = "a", viewport = { width: 1280, height: 900 }) {
  const page = await browser.newPage({ viewport });
  page.setDefaultTimeout(90_000);
  page.on("pageerror", (error) => crashes.push(String(error)));
  await page.goto(await ask("link", daemon));
  const tab = {
    page,
    /** @param {string} selector @param {string | RegExp} hasText */
    see: (selector, hasText) => page.locator(selector, { hasText }).first().waitFor(),
    /** @param {string} name */
    button: (name) => page.getByRole("button", { name, exact: true }),
    /** Waits for the question, and agrees. @param {string | RegExp} question */
    async agree(question) {
      await tab.see("dialog[open]", question);
      await page.locator("#confirm-yes").click();
    },
    async refreshed() {
      // The second is asked for only when the first has been drawn.
      await page.waitForResponse(/v1\/peers/);
      await page.waitForResponse(/v1\/peers/);
    },
    /** @param {Record<string, string>} fields */
    async fillCall(fields) {
      for (const [name, value] of Object.entries(fields)) await page.fill(`#call [name=${name}]`, value);
    },
    /** A double click whose second half comes after `meanwhile`. @param {string} name @param {() => Promise<unknown>} meanwhile */
    async doubleClick(name, meanwhile) {
      await tab.button(name).click();
      await meanwhile();
      await page.mouse.down({ clickCount: 2 });
      await page.mouse.up({ clickCount: 2 });
      await tab.refreshed();
    },
    /** Checks that the top of the page, its title and the command line all tell of a trouble. @param {string} words */
    async warns(words) {
      await tab.see("#alarm", words);
      await tab.see("#attention article", new RegExp(words, "i"));
      assert.match(await page.title(), /needs? attention/);
      assert.doesNotMatch(await page.innerText("#attention"), /✓ No/);
      assert((await ask("run", daemon, "attention")).includes(words));
    },
    async isCalm() {
      await tab.see("#attention", "✓ No");
      assert(await page.locator("#alarm").isHidden());
      assert.equal(await page.title(), `${A} · Amorphos`);
      assert.equal(await ask("run", daemon, "attention"), "Nothing needs attention.");
    },
  };
  await tab.see("#name", A);
  return tab;
}

/** @type {Record<string, () => Promise<void>>} */
const SCENES = {
  async find() {
    await ask("kill", "b");
    const first = await amorphos("send", ...ORDER, "--order-key", "ada");
    const second = await amorphos("send", ...ORDER, "--order-key", "ada", "--idempotency-key", "order <i>7</i>/2");
    const { page, see, button } = await open();
    await page.getByLabel("Find").fill("order <i>7</i>/2");
    await see("#trace", new RegExp(`Id${second}.*StatependingBehind${first}`));
    await button(first).click();
    await see("#trace", new RegExp(`Id${first}.*To${ORDER.join("/")}.*no link.*refused.*Statepending`, "i"));
    await ask("start", "b");
    await see("#trace", "Stateanswered");
    await page.getByLabel("Find").fill("no-such-id");
    await see("#trace", "No message has that id");
  },

  async doubleClick() {
    for (let n = 10; n < 33; n++) await amorphos("block", `spam${n}.example`);
    const { see, button, fillCall, doubleClick } = await open();
    await doubleClick("Unblock spam12.example", () => button("Unblock spam12.example").waitFor({ state: "detached" }));
    assert.equal((await amorphos("blocks", "--json")).split("\n").length, 22);

    await fillCall({ host: B, protocol: "shop", service: "desk", action: "order" });
    await doubleClick("Call", async () => {
      await see("#call-outcome", "Answered");
      await button("Call").hover();
    });
    await see("#call-outcome", "Answered");
    assert.equal(await ask("count", "posts"), "1");
  },

  async twoTabsSkip() {
    await ask("program", "422");
    for (let n = 0; n < 2; n++) await ask("run", "b", "publish", "blog", "posts");
    const tabs = [await open(), await open(await ask("other", "replica"))];
    for (const { see } of tabs) await see("#follows tr", /stopped.*event 1:/);
    await tabs[1].button("Pause").click();
    for (const { page, agree } of tabs) {
      await page.getByRole("button", { name: "Skip ahead" }).click();
      await agree(`Skip event 1 of ${B}/blog/posts?`);
      await tabs[0].see("#follows tr", /stopped.*event 2:/);
    }
    await tabs[1].see("#feeds-outcome", "event 1 is no longer in the way");
    assert.equal(JSON.parse(await amorphos("follows", "list", "--json")).number, 1);
  },

  async dropAll() {
    await ask("program", "422");
    const shown = await deadLetter();
    const { page, see, button, agree } = await open();
    await see("#dead", shown);
    await button("Pause").click();
    for (let n = 0; n < 7; n++) await deadLetter();
    await button("Drop all").click();
    await agree("Drop 1 dead letter?");
    await see("#dead-outcome", "Dropped 1 dead letter.");
    const left = await amorphos("outbox", "list", "--json");
    assert(left.split("\n").length === 7 && !left.includes(shown), left);

    await page.getByLabel("Pattern").fill("*");
    await button("Block").click();
    await see("dialog[open]", "every host");
    await button("Cancel").click();
    assert.equal(await amorphos("blocks", "--json"), "");
    await button("Block").click();
    await agree("every host");
    await button("Unblock *").click();
    await see("#blocks", "No host is blocked.");
    await amorphos("outbox", "drop", "--all");
  },

  async stoppedFollow() {
    const { page, see, warns, isCalm } = await open();
    await isCalm();
    await ask("program", "422");
    await ask("run", "b", "publish", "blog", "posts");
    await warns("follow 1 is stopped");
    await ask("run", "b", "publish", "blog", "posts");
    await see("#follows td[data-label=Lag]", "2");
    await ask("program", "200");
    await page.getByRole("button", { name: "Retry follow" }).click();
    await isCalm();
  },

  async storedFailure() {
    await ask("program", "422");
    const [old] = [await deadLetter(), await deadLetter(), await deadLetter()];
    await ask("program", "200");
    const { page, see, button, agree, warns, isCalm } = await open();
    await button(`Retry ${old}`).click();
    await see("#dead-outcome", "Sending 1 dead letter again.");
    assert.match(await amorphos("outbox", "answer", old, "--timeout", "90s"), /is dead/);
    await button(`Show ${old}`).click();
    await see("dialog[open] ul", /attempt 1: invalid-payload.*attempt 2: invalid-payload/);
    await button("Close").click();

    await warns("it has dead letters");
    await see("#attention", "retry the dead letters as new");
    await page.locator("#dead tbody tr").nth(2).waitFor();
    await button("Retry all as new").click();
    await agree("Retry 3 dead letters as new?");
    await page.getByLabel("Find").fill(old);
    await see("#trace", new RegExp(`Replaces${old}.*Stateanswered`));
    await isCalm();
  },

  async oldInspection() {
    await ask("kill", "b");
    await amorphos("send", ...ORDER);
    const { page, see, button, isCalm } = await open();
    await button("Inspect").click();
    await see("#attention article", /Inspected at .*✕.*refused/i);
    await ask("start", "b");
    await isCalm();
    await ask("program", "422");
    await deadLetter();
    await see("#attention article", /up.*dead letters/);
    assert.equal(await page.locator("#attention li").count(), 0);
  },

  async blockedPeer() {
    const { see, warns, isCalm } = await open();
    await amorphos("block", B);
    await ask("run", "b", "call", A, "status", "monitor", "ping");
    await see("#peers tr", /b\.example.*blocked, [1-9]\d* refused/);
    assert.match(await amorphos("peers"), /blocked, [1-9]\d* refused/);
    await isCalm();
    await amorphos("send", ...ORDER);
    await warns("it is blocked, and what waits for it will become dead letters");
    await amorphos("unblock", B);
    await isCalm();
  },

  async frozenPeer() {
    await amorphos("call", B, "status", "monitor", "ping");
    const { see, warns, isCalm } = await open();
    await ask("signal", "b", "STOP");
    await amorphos("send", ...ORDER);
    await warns("it is not answering");
    await see("#attention article", /not answering.*What to do: .*frozen/);
    await ask("signal", "b", "CONT");
    await isCalm();
  },

  async mistypedHost() {
    const { see, button, fillCall, isCalm } = await open();
    await fillCall({ host: "typo.example" });
    await button("Call").click();
    await see("#call-outcome", "unreachable");
    await see("#peers tr", /typo\.example.*down/);
    await isCalm();
  },

  async lostHost() {
    const { page, see, isCalm } = await open();
    await ask("kill", "a");
    await see("#stale", /Connection lost.*admin-address/);
    assert.match(await page.title(), /no connection/);
    assert.doesNotMatch(await page.innerText("#attention"), /✓/);
    await ask("start", "a");
    await isCalm();
  },

  async smallTruths() {
    await ask("program", "422");
    const id = await deadLetter();
    const { page, see, button, fillCall } = await open("a", { width: 360, height: 500 });
    await page.locator("#dead-host").selectOption(B);
    await amorphos("outbox", "drop", id);
    await see("#dead", `No dead letters to ${B}.`);

    await fillCall({ host: B, timeout: "10" });
    await button("Call").click();
    await see("#answer p", /^"10" is not a time; write one with its unit[^:]*"2h"$/);
    await fillCall({ timeout: "60s" });
    await button("Call").evaluate((element) => element.scrollIntoView({ block: "end" }));
    await button("Call").press("Enter");
    await see("#call-outcome", "Answered");
    const answer = await page.locator("#answer pre").boundingBox();
    assert(answer && answer.y >= 0 && answer.y + answer.height <= 501, JSON.stringify(answer));

    await button("status/monitor/health").click();
    assert.equal((await page.innerText("#call-outcome")) + (await page.innerText("#answer")), "");
    for (const link of await page.locator("nav a:visible").all()) assert(((await link.boundingBox())?.height ?? 0) >= 44);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  },

  async silentDatabase() {
    const { see, warns, isCalm } = await open();
    await see("#about", "PostgreSQL");
    for (const [fail, recover] of [["freeze", "thaw"], ["stop", "start"]]) {
      await isCalm();
      await see("#dead", "No dead letters");
      await ask("database", fail);
      await warns("the database does not answer");
      await see("#totals", /Dead lettersunknown/);
      await see("#dead", "Cannot list the dead letters");
      await ask("database", recover);
    }
    await isCalm();
  },

  async replicas() {
    const [one, other] = [await open(), await open("a2")];
    await other.see("#about", /PostgreSQL · replica/);
    await amorphos("block", B);
    await amorphos("send", ...ORDER);
    for (const { warns } of [one, other]) await warns("it is blocked");
    await other.button(`Unblock ${B}`).click();
    for (const { isCalm } of [one, other]) await isCalm();
    await ask("nats", "kill");
    for (const { warns } of [one, other]) await warns("this host is not ready");
    await one.see("#attention", /Why: .*NATS/);
    await ask("nats", "start");
    await one.isCalm();
  },
};

try {
  for (const name of process.argv.slice(2)) {
    await SCENES[name]();
    for (const context of browser.contexts()) await context.close();
  }
  assert.deepEqual(crashes, []);
} catch (error) {
  for (const page of browser.contexts().flatMap((context) => context.pages())) console.error(await page.innerText("body"));
  throw error;
} finally {
  input.close();
  await browser.close();
}
