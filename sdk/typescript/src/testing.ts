// Real hosts for an application's tests, which leave nothing behind.

import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { StartError } from "./errors.js";
import type { Handlers } from "./handlers.js";
import { Host } from "./host.js";

export interface TwoHosts {
  a: Host;
  b: Host;
  /** Stops both, and deletes their data. */
  stop: () => Promise<void>;
}

/** Starts two hosts on free ports, with these handlers and empty databases. */
export async function twoHosts(first?: Handlers, second?: Handlers): Promise<TwoHosts> {
  const folder = await mkdtemp(join(tmpdir(), "amorphos-"));
  const starts = [start(folder, first), start(folder, second)] as const;
  const stop = async () => {
    await Promise.allSettled(starts.map(async (host) => (await host).stop()));
    await rm(folder, { recursive: true, force: true });
  };
  try {
    const [a, b] = await Promise.all(starts);
    return { a, b, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

async function start(folder: string, handlers?: Handlers, triesLeft = 5): Promise<Host> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const name = `localhost:${(probe.address() as AddressInfo).port}`;
  await once(probe.close(), "close");
  const host = new Host({ name, dataDir: await mkdtemp(join(folder, "host-")), handlers });
  try {
    await host.start();
    return host;
  } catch (error) {
    // Another process may have taken the port since it was free.
    if (triesLeft > 1 && error instanceof StartError && error.message.includes("in use")) {
      return start(folder, handlers, triesLeft - 1);
    }
    throw error;
  }
}
