// One run of the daemon, as a child that cannot outlive this process.

import { type ChildProcess, spawn } from "node:child_process";
import { statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { Connection, type Location, locate } from "./connection.js";
import { StartError } from "./errors.js";
import { program } from "./program.js";
import type { Settings } from "./settings.js";

// The shell becomes the daemon, and leaves a watcher in its process group. Only we can write to the
// watcher's pipe, so that ends when we do, however we end.
const WATCHED = `
exec 3<&0
(read -r _ <&3; kill -s KILL 0) >/dev/null 2>&1 &
exec "$@" 3<&- </dev/null
`;

export class Daemon {
  readonly child: ChildProcess;
  /** Gives where it listens, once it answers. */
  readonly ready: Promise<Location>;
  readonly ended: Promise<void>;
  hasEnded = false;
  #said = "";

  constructor({ file, dataDir, env }: Settings) {
    const stale = writtenAt(dataDir);
    const words = ["-c", WATCHED, "amorphos", program(), "serve", "--config", file];
    // In a session of its own it misses Ctrl-C, and we stop it in good order.
    this.child = spawn("/bin/sh", words, { env, detached: true, stdio: ["pipe", "inherit", "pipe"] });
    this.child.on("error", (error) => (this.#said += error.message));
    this.child.stderr?.setEncoding("utf8").on("data", (chunk: string) => {
      this.#said = (this.#said + chunk).slice(-8192);
      console.error("%s", chunk.trimEnd());
    });
    this.ended = new Promise((resolve) => {
      this.child.on("close", () => {
        this.hasEnded = true;
        resolve();
      });
    });
    this.ready = this.#untilReady(dataDir, stale);
  }

  /** Lets the requests that are under way finish. */
  async stop(): Promise<void> {
    if (!this.child.killed) this.child.kill("SIGTERM");
    await this.ended;
  }

  async #untilReady(dataDir: string, stale?: bigint): Promise<Location> {
    const connection = new Connection(() => locate(dataDir), 0);
    const answers = () => connection.json({ method: "GET", path: "/healthz" }).catch(() => false);
    try {
      while (writtenAt(dataDir) === stale || !(await answers())) {
        const { exitCode, signalCode } = this.child;
        if (this.hasEnded) throw new StartError(this.#said.trim() || `the daemon ended with ${exitCode ?? signalCode}`);
        await sleep(10);
      }
      return connection.find();
    } finally {
      connection.close();
    }
  }
}

function writtenAt(dataDir: string): bigint | undefined {
  return statSync(join(dataDir, "admin-address"), { bigint: true, throwIfNoEntry: false })?.mtimeNs;
}
