import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import {
  Client,
  DeadLetter,
  Failure,
  Handlers,
  Invalid,
  InvalidAnswer,
  NotAllowed,
  TimedOut,
  TooLarge,
} from "amorphos";
import { z } from "zod";

import { hosts, until } from "./support.js";

const allow = ["*"];
const Order = z.object({ item: z.string().refine((item) => item !== "air", "nobody sells air") });
const Receipt = z.object({ item: z.string(), buyer: z.string() });
const Count = z.object({ n: z.coerce.bigint() });

const handlers = new Handlers()
  .feed("blog/posts", { allow })
  .action(
    "shop/desk/place",
    { allow, durable: true, request: Order, answer: Receipt, summary: "Places." },
    (cx, { item }) => {
      if (item === "gold") throw new Failure("out-of-stock", "no gold\x1b[2J");
      if (item === "bug") throw new Error("a secret");
      return { item, buyer: cx.sender.host, cost: "a secret" };
    },
  )
  .action("shop/desk/echo", { allow }, (_, payload) => (payload.spoil ? { n: NaN } : payload))
  .action("shop/desk/next", { allow, request: Count, answer: Count }, (_, { n }) => ({ n: n + 1n }))
  .action("shop/desk/relay", { allow }, (cx, payload) => cx.host.call(String(payload.to), payload))
  .action("shop/office/audit", {}, () => {});

// @ts-expect-error An answer must fit its schema.
new Handlers().action("a/b/c", { answer: Receipt }, () => ({ item: 1 }));

test("schemas check payloads, and are described", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const to = `${b.name}/shop/desk/place`;
  assert.deepEqual(await a.call(to, { item: "tea", new: 1 }), { item: "tea", buyer: a.name });
  assert.deepEqual(await a.call(to, { item: "tea" }, { returns: Order }), { item: "tea" });
  await assert.rejects(a.call(to, { item: 1 }), { code: "invalid-payload" });
  await assert.rejects(a.call(to, { item: "air" }), { code: "invalid-payload", reason: "item: nobody sells air" });
  await assert.rejects(a.call(`${b.name}/shop/desk/echo`, {}, { returns: Receipt }), InvalidAnswer);
  const described = JSON.stringify(await a.describe(b.name, "shop"));
  for (const part of ["Places.", '"item"', '"buyer"']) assert.ok(described.includes(part), part);
  assert.doesNotMatch(described, /audit|"additionalProperties":false/);
});

test("no integer is changed silently", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const echo = `${b.name}/shop/desk/echo`;
  const numbers = [2n ** 53n + 1n, -(10n ** 30n), 2 ** 53 - 1, 0.1234567890123456, 1e300];
  const payload = { numbers, digits: '\\" 9007199254740993 \\', text: "é\n".repeat(100_000) };
  assert.deepEqual(await a.call(echo, payload), payload);
  const { n } = await a.call(`${b.name}/shop/desk/next`, { n: 2n ** 53n }, { returns: Count });
  assert.equal(n, 2n ** 53n + 1n);
  await assert.rejects(a.call(echo, { n: 2 ** 60 }), /give it as a bigint/);
});

test("errors say whether a repeat is safe", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const desk = `${b.name}/shop/desk`;
  const failure = { name: "Failure", safeToRepeat: false, message: "out-of-stock: no gold\\x1b[2J" };
  await assert.rejects(a.call(`${desk}/place`, { item: "gold" }), failure);
  await assert.rejects(a.call(`${desk}/echo`, { text: "x".repeat(600_000) }), TooLarge);
  await assert.rejects(a.call("shop/desk/place"), Invalid);
  await assert.rejects(new Client({ dataDir: a.dataDir, token: "wrong" }).call(`${desk}/echo`), NotAllowed);
  await a.stop();
  await assert.rejects(b.call(`${a.name}/a/b/c`), { name: "Unreachable", safeToRepeat: true });
  const impatient = new Client({ dataDir: a.dataDir, patience: 100 });
  await assert.rejects(impatient.send(`${desk}/echo`), { name: "Unavailable", safeToRepeat: true, key: /./ });
});

test("a caller learns only what is meant for it", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const desk = `${b.name}/shop/desk`;
  t.mock.method(console, "error", () => {});
  await assert.rejects(a.call(`${desk}/place`, { item: "bug" }), { code: "internal", reason: /^the handler failed/ });
  await assert.rejects(a.call(`${desk}/echo`, { spoil: true }), { code: "invalid-answer" });
  await assert.rejects(a.call(`${b.name}/shop/office/audit`), { code: "forbidden" });
  assert.deepEqual(await b.call(`${b.name}/shop/office/audit`), {});
  await assert.rejects(a.call(`${desk}/relay`, { to: `${desk}/place`, item: "gold" }), { code: "out-of-stock" });
  await assert.rejects(a.call(`${desk}/relay`, { to: `${desk}/missing` }), { code: "unavailable" });
});

test("a send is answered or dead, and its key counts", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const [to, options] = [`${b.name}/shop/desk/place`, { key: "clé ☕", orderKey: "k" }];
  const sent = await a.send(to, { item: "tea" }, options);
  assert.equal(await a.send(to, { item: "tea" }, options), sent);
  assert.equal((await a.answer(sent, { returns: Receipt })).buyer, a.name);
  await assert.rejects(a.send(to, {}, options), { code: "idempotency-conflict" });
  await assert.rejects(a.send(to, {}, { key: "a\r\nb: c" }), Invalid);
  await assert.rejects(a.answer(await a.send(to, { item: "gold" })), DeadLetter);
  await assert.rejects(a.answer(await a.send(to, { item: "tea" }, { after: 3.6e6 }), { timeout: 50 }), TimedOut);
});

test("publishing and following ride out kills", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const [feed, topic] = [`${b.name}/blog/posts`, "a&b"];
  const events = a.follow(feed, { topic, fromStart: true });
  const client = new Client({ dataDir: b.dataDir });
  let after;
  for (let n = 1; n <= 20; n++) {
    const publishing = client.publish("blog/posts", { n }, { topic });
    await sleep(2);
    if (n % 5 === 0) process.kill((n % 10 ? a : b).pid ?? NaN, "SIGKILL");
    assert.equal(await publishing, n);
    const { value } = await events.next();
    assert.deepEqual([value.number, value.payload], [n, { n }]);
    after = value.cursor;
  }
  assert.ok(await b.erase("blog/posts", 3, { topic, tell: true }));
  const leave = new AbortController();
  const rest = a.follow(feed, { topic, after, signal: leave.signal });
  const { value } = await rest.next();
  assert.deepEqual([value.number, value.payload, value.erases], [21, undefined, 3]);
  const waiting = rest.next();
  leave.abort();
  await assert.rejects(waiting, { name: "AbortError" });
  await assert.rejects(a.follow(`${b.name}/blog/none`).next(), Failure);
});

test("a follow from now misses nothing before its first event", async (t) => {
  const { a, b } = await hosts(t, handlers);
  await b.publish("blog/posts", { n: 1 });
  const first = a.follow(`${b.name}/blog/posts`).next();
  const read = (file: string) => readFileSync(`${b.dataDir}/${file}`, "utf8").trim();
  const headers = { authorization: `Bearer ${read("admin-token")}` };
  const feeds = async () => (await fetch(`http://${read("admin-address")}/v1/feeds`, { headers })).text();
  await until(async () => (await feeds()).includes('"watches":1'));
  await a.call(`${b.name}/shop/desk/echo`);
  process.kill(a.pid ?? NaN, "SIGKILL");
  await b.publish("blog/posts", { n: 2 });
  assert.deepEqual((await first).value.payload, { n: 2 });
});

test("a statement is checked by another host", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const statement = await a.sign("shop/order", { item: "tea" }, { forHost: b.name, expiresIn: 600_000 });
  const said = await b.verify("shop/order", statement, { returns: Order });
  assert.deepEqual([said.host, said.payload.item, said.forHost], [a.name, "tea", b.name]);
  assert.ok(said.expiresAt && said.expiresAt > said.signedAt);
  await assert.rejects(b.verify("shop/refund", statement), /shop\/refund/);
});
