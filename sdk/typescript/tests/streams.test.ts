import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Failure, Handlers } from "amorphos";
import { z } from "zod";

import { hosts, until } from "./support.js";

const request = z.object({ to: z.number(), last: z.enum(["fail", "wait"]).optional() });
const Tick = z.object({ tick: z.int() });
const running = new Set<string>();

const handlers = new Handlers().streamingAction(
  "clock/face/count",
  { allow: ["*"], request, answer: Tick },
  async function* (cx, { to, last }) {
    running.add(cx.id);
    try {
      for (let tick = 0; tick < to; tick++) yield { tick };
      if (last === "fail") throw new Failure("run-down", "wind it up");
      if (last === "wait") await sleep(3.6e6, undefined, { signal: cx.signal });
    } finally {
      running.delete(cx.id);
    }
  },
);

test("items come in order, and then the end or the failure", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const [to, ticks] = [`${b.name}/clock/face/count`, [] as number[]];
  for await (const { tick } of a.stream(to, { to: 1000 }, { returns: Tick })) ticks.push(tick);
  assert.deepEqual(ticks, [...Array(1000).keys()]);
  const items = a.stream(to, { to: 1, last: "fail" });
  assert.deepEqual((await items.next()).value, { tick: 0 });
  await assert.rejects(items.next(), { code: "run-down" });
  await assert.rejects(a.stream(to, {}).next(), { code: "invalid-payload" });
});

test("a handler ends when its reader leaves", async (t) => {
  const { a, b } = await hosts(t, handlers);
  for (const wanted of [{ to: 1, last: "wait" }, { to: 1e12 }]) {
    const items = a.stream(`${b.name}/clock/face/count`, wanted);
    await items.next();
    assert.equal(running.size, 1);
    await items.return();
    await until(() => running.size === 0);
  }
});

test("a stream that is cut off has no clean end", async (t) => {
  const { a, b } = await hosts(t, handlers);
  const items = a.stream(`${b.name}/clock/face/count`, { to: 1, last: "wait" });
  await items.next();
  process.kill(a.pid ?? NaN, "SIGKILL");
  await assert.rejects(items.next(), { name: "Unavailable", safeToRepeat: false });
});
