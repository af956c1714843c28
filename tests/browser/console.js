// An operator's day at the console. `tests/integration/console.rs` runs this, and the federation.

import assert from "node:assert/strict";
import { createInterface } from "node:readline";
import { launch } from "./chromium.js";

const { CONSOLE_URL: url = "", CONSOLE_TOKEN: token = "", CONSOLE_MARKUP: markup = "" } = process.env;
assert(url && token && markup, "run this through `cargo test`");

const input = createInterface({ input: process.stdin });
const replies = input[Symbol.asyncIterator]();

/** Has something happen in the federation. @param {string} wish @returns {Promise<string>} */
async function ask(wish) {
  console.log(wish);
  return (await replies.next()).value;
}

const browser = await launch();
const page = await browser.newPage({ viewport: { width: 1280, height: 900 } });
page.setDefaultTimeout(90_000);

/** @type {string[]} */
const complaints = [];
/** Chromium logs each failed request, even one that a step brings about. @type {RegExp | null} */
let excused = null;
page.on("console", (message) => {
  if (message.type() === "error" && !excused?.test(message.text())) complaints.push(message.text());
});
page.on("pageerror", (error) => complaints.push(String(error)));
page.on("request", (request) => {
  if (!request.url().startsWith(url) || request.url().includes(token)) complaints.push(`requested ${request.url()}`);
});

/** @param {string} selector @param {string | RegExp} hasText */
const find = (selector, hasText) => page.locator(selector, { hasText });
/** @param {string} selector @param {string | RegExp} text */
const see = (selector, text) => find(selector, text).first().waitFor();
/** @param {string} name */
const button = (name) => page.getByRole("button", { name, exact: true });
const focused = () => page.evaluate(() => document.activeElement?.ariaLabel ?? document.activeElement?.id);

async function refreshed() {
  // The second is asked for only when the first has been drawn.
  await page.waitForResponse(/v1\/peers/);
  await page.waitForResponse(/v1\/peers/);
}

/** @param {string} name */
async function tabTo(name) {
  for (let presses = 0; presses < 60 && (await focused()) !== name; presses++) await page.keyboard.press("Tab");
  assert.equal(await focused(), name);
}

async function signsInByKeyboard() {
  await page.goto(url);
  await page.locator("#token:focus").waitFor();
  excused = /status of 401/;
  await page.keyboard.type("not-the-token\n");
  await see("[role=alert]", "not this host's admin token");
  assert(await page.locator("#console").isHidden());
  await page.keyboard.type(`${token}\n`);
  await see("#name", "a.example");
  excused = null;
  await see("#certificate", "Its certificate expires on");
  await see("#protocols", "status/monitor/ping");
  await see("#protocols", "phoenix-channel");
}

async function seesAPeerGoDown() {
  await see(".node", /c\.example.*up · phoenix-channel/);
  await see("#attention", "No peer is down");
  await ask("kill c");
  await ask("order pens c.example");
  await see(".node", /c\.example.*down.*1 waiting/);
  await see("#peers tr", /c\.example.*down.*refused/i);
  await see("#attention article", /c\.example.*Why: .*refused.*What to do: /i);
  await page.locator("#map-lines .down").waitFor({ state: "attached" });
  await button("Inspect").press("Enter");
  await see("#attention li", /✕.*refused/i);
}

async function retriesAndDropsDeadLetters() {
  await ask("desk refuses");
  const [tea, jam] = [await ask("order tea b.example"), await ask("order jam b.example")];
  await button(`Retry ${tea}`).waitFor();
  await button(`Drop ${jam}`).waitFor();
  for (const place of ["#dead td", "#peers td", "#attention article", ".node"]) await see(place, markup);
  await findsMarkupInert();
  await fitsANarrowScreen();

  await ask("desk opens");
  await tabTo(`Retry ${tea}`);
  await refreshed();
  assert.equal(await focused(), `Retry ${tea}`);
  await page.keyboard.press("Enter");
  await button(`Retry ${tea}`).waitFor({ state: "detached" });
  assert.equal(await focused(), "dead-title");
  assert.equal(await ask(`await ${tea}`), "answered");

  await button(`Drop ${jam}`).press("Enter");
  await see("dialog[open]", jam);
  await page.keyboard.press("Escape");
  await refreshed();
  assert.equal(await ask(`await ${jam}`), "dead");
  await page.keyboard.press("Enter");
  await button("Drop").press("Enter");
  await see("#dead-outcome", "Dropped 1 dead letter.");
  await see("#dead", "No dead letters");
}

async function showsADeadLetterAndRetriesItAsNew() {
  await ask("desk refuses");
  const old = await ask("order plums b.example");
  await button(`Show ${old}`).press("Enter");
  await see("dialog[open] pre", "plums");
  await see("dialog[open] li", markup);
  await findsMarkupInert();
  await page.keyboard.press("Escape");
  await refreshed();
  assert.equal(await ask(`await ${old}`), "dead");

  await ask("desk opens");
  await button(`Show ${old}`).press("Enter");
  await button("Retry as new").press("Enter");
  await see("#dead-outcome", "Sending it again as");
  const id = (await page.locator("#dead-outcome").innerText()).slice("Sending it again as ".length, -1);
  assert.notEqual(id, old);
  assert.equal(await ask(`await ${id}`), "answered");
  await see("#dead", "No dead letters");
}

async function dropsAPeersDeadLettersAtOnce() {
  await ask("desk runs out");
  for (let n = 0; n < 21; n++) await ask("order figs b.example");
  await see(".node", "21 dead");
  await button("Dead letters").press("Enter");
  assert.equal(await focused(), "dead-title");
  await refreshed();
  await button("Next").press("Enter");
  await see("#dead .pager", "Page 2");
  assert.equal(await page.locator("#dead tbody tr").count(), 1);
  await button("Drop all").press("Enter");
  await see("dialog[open]", "all dead letters to b.example");
  await button("Drop").press("Enter");
  await see("#dead-outcome", "Dropped 21 dead letters.");
  await see("#dead", "No dead letters");
  await ask("desk opens");
}

async function findsMarkupInert() {
  assert.equal(await page.locator("body script, main img[onerror]").count(), 0);
  assert.equal(await page.evaluate(() => "ran" in window), false);
}

async function fitsANarrowScreen() {
  await page.setViewportSize({ width: 360, height: 740 });
  await refreshed();
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  await page.setViewportSize({ width: 1280, height: 900 });
}

async function makesCalls() {
  const fields = { host: "b.example", protocol: "shop", service: "desk", action: "order", payload: "[1]" };
  for (const [name, value] of Object.entries(fields)) await page.fill(`#call [name=${name}]`, value);
  await button("Call").press("Enter");
  await see("#call-outcome", "not a JSON object");

  await page.fill("#call textarea", String.raw`{"n":12345678901234567890123,"x":1.10,"s":"a, \"b\": {c}"}`);
  await button("Call").press("Enter");
  await see("#call-outcome", "Answered");
  const lines = ["{", '  "n": 12345678901234567890123,', '  "x": 1.10,', String.raw`  "s": "a, \"b\": {c}"`, "}"];
  assert.equal(await page.textContent("#answer pre"), lines.join("\n"));
  for (const plot of ["#rate", "#calls"]) {
    await page.locator(`${plot} .plot .second[d^=M]`).waitFor({ state: "attached" });
  }

  await ask("desk refuses");
  excused = /status of 502/;
  await button("Call").press("Enter");
  await see("#call-outcome", "forbidden");
  await see("#answer", markup);
  await findsMarkupInert();
  excused = null;
}

async function learnsWhyAReachablePeerHasABacklog() {
  await ask("desk rests");
  await ask("order ink b.example");
  await see("#attention article", /b\.example.*1 waiting.*Why: .*gone to lunch/);
}

async function seesTheConnectionLostAndRegained() {
  excused = /net::ERR_/;
  await ask("kill a");
  await see("[role=alert]", "Connection lost");
  await ask("start a");
  await page.locator("#stale:empty").waitFor({ state: "attached" });
  excused = null;
}

async function copesWithHundredsOfPeers() {
  for (let n = 100; n < 400; n++) await ask(`order salt peer-${n}.invalid`);
  await see("#peers .pager", "1–25 of 302");
  await see("#map-rest", "292 more peers");
  await button("Next").first().press("Enter");
  await see("#peers .pager", "26–50 of 302");
  await fitsANarrowScreen();
  await page.fill("#peer-search", "peer-399");
  assert.equal(await page.locator("#peers tbody tr").count(), 1);
  await find("#peers button", "peer-399.invalid").press("Enter");
  assert.equal(await focused(), "peer-399.invalid");
}

async function keepsTheTokenForTheTabOnly() {
  await page.reload();
  await see("#name", "a.example");
  await button("Sign out").press("Enter");
  await page.locator("#token:focus").waitFor();
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  await page.goto("about:blank");
  await page.goto(`${url}#token=${token}`);
  await see("#name", "a.example");
  assert.equal(await page.evaluate(() => location.href), url);
}

async function blocksAndUnblocks() {
  await page.getByLabel("Pattern").fill("*.Spam.example");
  await page.getByLabel("Reason", { exact: true }).fill(markup);
  await button("Block").click();
  await see("#blocks td", markup);
  await findsMarkupInert();
  await button("Unblock *.spam.example").click();
  await see("#blocks", "No host is blocked.");
}

async function computesFromDifferences() {
  const samples = await page.evaluate(async (module) => {
    const history = new (await import(module)).History();
    // The uptime, the messages sent, and the calls up to 1 s, up to 3 s and beyond.
    const readings = [[10, 500, 1000, 0, 0], [12, 540, 1025, 50, 25], [14, 540, 1025, 50, 25], [1, 0, 0, 0, 0]];
    for (const [time, [uptime, sent, quick, slow, beyond]] of readings.entries()) {
      const buckets = [{ "up-to-seconds": 1, count: quick }, { "up-to-seconds": 3, count: slow }];
      const calls = { count: quick + slow + beyond, buckets };
      history.add({ "uptime-seconds": uptime, "messages-sent": sent, "messages-received": 0, calls, actions: [] }, time);
    }
    return history.samples;
  }, `${url}console/history.js`);
  assert.deepEqual(samples, [
    { time: 0, rate: null, calls: null, requests: null },
    { time: 1, rate: [20, 0], calls: [2, 3], requests: null },
    { time: 2, rate: [0, 0], calls: null, requests: null },
    { time: 3, rate: null, calls: null, requests: null },
  ]);
}

try {
  await signsInByKeyboard();
  await seesAPeerGoDown();
  await retriesAndDropsDeadLetters();
  await showsADeadLetterAndRetriesItAsNew();
  await dropsAPeersDeadLettersAtOnce();
  await makesCalls();
  await blocksAndUnblocks();
  await learnsWhyAReachablePeerHasABacklog();
  await seesTheConnectionLostAndRegained();
  await copesWithHundredsOfPeers();
  await keepsTheTokenForTheTabOnly();
  await computesFromDifferences();
  assert.deepEqual(complaints, []);
} catch (error) {
  console.error(complaints, await page.innerText("body"));
  throw error;
} finally {
  input.close();
  await browser.close();
}
