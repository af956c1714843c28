import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Client, type Context, Handlers, Host, Unavailable } from "amorphos";

import { emptyFolder, freeName, isRunning, until } from "./support.js";

const whoami = (cx: Context) => ({ host: cx.sender.host });

async function initialised(): Promise<{ name: string; folder: string; config: string }> {
  const [name, folder] = [await freeName(), emptyFolder()];
  const config = `${folder}/amorphos.toml`;
  execFileSync("node_modules/.bin/amorphos", ["init", name, "--config", config]);
  return { name, folder, config };
}

for (const signal of ["SIGKILL", "SIGTERM", "SIGINT"] as const) {
  test(`the daemon ends with a program that gets ${signal}`, async () => {
    const code = `
      import { Host } from "amorphos";
      const host = new Host({ name: process.argv[1], dataDir: process.argv[2] });
      const running = host.run();
      while (!(await host.describe(host.name).catch(() => false))) await new Promise((go) => setTimeout(go, 10));
      console.log(String(host.pid));
      await running;`;
    const program = spawn("node", ["--input-type=module", "-e", code, await freeName(), emptyFolder()]);
    const daemon = Number(await once(program.stdout, "data"));
    assert.ok(isRunning(daemon));
    program.kill(signal);
    assert.deepEqual(await once(program, "exit"), signal === "SIGKILL" ? [null, signal] : [0, null]);
    await until(() => !isRunning(daemon));
  });
}

test("a stop lets a running handler finish", async (t) => {
  const host = new Host({ name: await freeName(), dataDir: emptyFolder() });
  t.after(() => host.stop());
  let hasEntered = false;
  host.action("a/b/slow", {}, () => ((hasEntered = true), sleep(200, { done: true })));
  await host.start();
  const call = host.call(`${host.name}/a/b/slow`);
  await until(() => hasEntered);
  await host.stop();
  assert.deepEqual(await call, { done: true });
  await assert.rejects(host.send(`${host.name}/a/b/slow`), Unavailable);
  await host.start();
  assert.deepEqual(await host.call(`${host.name}/a/b/slow`), { done: true });
});

for (const encoding of ["utf8", "utf16le"] as const) {
  test(`a configuration in ${encoding} keeps its own services`, async (t) => {
    const { name, folder, config } = await initialised();
    const text = `\ufeff${readFileSync(config, "utf8").replace('"data"', '"élan"')}[[service]]
      protocol = "a"
      version = "1.0.0"
      service = "file"
      actions = ["say"]
      command = ["echo", '{"from": "file"}']`;
    writeFileSync(config, text.replaceAll("\n", "\r\n"), encoding);
    const host = new Host({ config });
    t.after(() => host.stop());
    host.action("a/code/whoami", {}, whoami);
    await host.start();
    assert.deepEqual([host.name, host.dataDir], [name, `${folder}/élan`]);
    assert.deepEqual(await host.call(`${name}/a/file/say`), { from: "file" });
    assert.deepEqual(await host.call(`${name}/a/code/whoami`), { host: name });
  });
}

test("a start that fails says why", async (t) => {
  const options = { name: await freeName(), dataDir: emptyFolder() };
  const fails = (host: Host, message: RegExp) => assert.rejects(host.start(), { name: "StartError", message });
  await fails(new Host({ ...options, name: "a.example" }), /not a loopback name/);
  await fails(new Host({ ...options, name: "no name" }), /no name/);
  await fails(new Host({ config: "missing.toml" }), /missing.toml/);
  await fails(new Host({ ...options, handlers: new Handlers().action("a/b/Not_a_name", {}, whoami) }), /Not_a_name/);
  const first = new Host(options);
  t.after(() => first.stop());
  await first.start();
  await fails(new Host(options), /in use/);
  assert.deepEqual(await first.call(`${first.name}/status/monitor/ping`, { n: 1 }), { n: 1 });
  assert.throws(() => first.action("a/b/late", {}, whoami), /before the host starts/);
});

test("no action gets a wider `allow` than its own", () => {
  const handlers = new Handlers().action("a/b/open", { allow: ["*"] }, whoami);
  assert.throws(() => handlers.action("a/b/closed", {}, whoami), /differ in `allow`/);
});

test("handlers are mounted in a server of the application's", async (t) => {
  const { name, folder, config } = await initialised();
  const handlers = new Handlers().action("a/b/whoami", {}, whoami);
  const client = new Client({ dataDir: `${folder}/data` });
  const server = createServer(handlers.listener(client, { token: "secret" })).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
  appendFileSync(config, handlers.configuration(url, { token: "secret", folder }));
  const daemon = new Host({ config });
  t.after(() => daemon.stop());
  await daemon.start();
  assert.deepEqual(await client.call(`${name}/a/b/whoami`), { host: name });
  for (const authorization of ["", "Bearer secre", "Bearer secrex"]) {
    assert.equal((await fetch(url, { method: "POST", headers: { authorization } })).status, 401);
  }
});
