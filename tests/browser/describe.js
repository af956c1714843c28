// The call form's use of schemas. `tests/integration/describe/clients.rs` runs this, and the hosts.

import assert from "node:assert/strict";
import { launch } from "./chromium.js";

const { CONSOLE_URL: url = "", CONSOLE_TOKEN: token = "", CONSOLE_MARKUP: markup = "" } = process.env;
assert(url && token && markup, "run this through `cargo test`");

const browser = await launch();
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 } });
  page.setDefaultTimeout(90_000);
  /** @type {string[]} */
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(String(error)));
  page.on("request", (request) => request.url().startsWith(url) || complaints.push(request.url()));
  /** @param {string} selector @param {string} hasText */
  const see = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

  await page.goto(url);
  await page.fill("input[type=password]", token);
  await page.keyboard.press("Enter");
  const fields = { host: "b.example", protocol: "shop", service: "desk", action: "order" };
  for (const [name, value] of Object.entries(fields)) await page.fill(`#call [name=${name}]`, value);
  await see("#call-help p", markup);
  assert.equal(await page.locator("#call-help img").count(), 0);
  assert.deepEqual(await page.locator("#call-help li").allTextContents(), [
    `item (string): ${markup}`,
    'size ("small" | "large")',
    "with (object, optional)",
  ]);
  assert.equal(await page.locator("#known-actions option[value=cancel]").count(), 1);
  assert.deepEqual(JSON.parse(await page.inputValue("#call textarea")), { item: "", size: "small" });

  // What has been typed is never replaced.
  const typed = '{"item": "tea", "size": "large"}';
  await page.fill("#call textarea", typed);
  for (const action of ["cancel", "order"]) await page.fill("#call [name=action]", action);
  assert.equal(await page.inputValue("#call textarea"), typed);
  await page.getByRole("button", { name: "Call", exact: true }).click();
  await see("#answer", '"item": "tea"');
  assert.deepEqual(complaints, []);
} finally {
  await browser.close();
}
