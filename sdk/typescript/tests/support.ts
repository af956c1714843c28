import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import type { Handlers } from "amorphos";
import { type TwoHosts, twoHosts } from "amorphos/testing";

export async function hosts(t: TestContext, handlers: Handlers): Promise<TwoHosts> {
  const pair = await twoHosts(undefined, handlers);
  t.after(pair.stop);
  return pair;
}

export async function until(condition: () => boolean | Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + 60_000; !(await condition()); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`it never held that ${condition.toString()}`);
  }
}

export async function freeName(): Promise<string> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return `localhost:${port}`;
}

export function emptyFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), "amorphos-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function isRunning(pid: number): boolean {
  try {
    return readFileSync(`/proc/${pid}/stat`, "utf8").split(" ")[2] !== "Z";
  } catch {
    return false;
  }
}
