// A whole host: the daemon, and the server that it posts requests to.

import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdirSync } from "node:fs";
import { type Server, createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { Client } from "./client.js";
import { Connection, type Location } from "./connection.js";
import { Daemon } from "./daemon.js";
import { Unavailable, messageOf } from "./errors.js";
import { Handlers } from "./handlers.js";
import { declaring, forLoopback, fromFile } from "./settings.js";

export interface HostOptions {
  /** A loopback name, such as `localhost:8443`, which needs no file. */
  name?: string;
  /** In place of `name`: the configuration file of any host. */
  config?: string;
  dataDir?: string;
  handlers?: Handlers;
  /** How long what is safe to repeat waits for a daemon that is down. It is a minute unless given. */
  patience?: number;
}

/** Runs the daemon as a child, and starts it again if it dies. */
export class Host extends Client {
  /** As other hosts reach it. With `config`, it is known once the host has started. */
  name: string;
  /** Holds its keys and messages. It is known once the host has started. */
  dataDir = "";
  readonly handlers: Handlers;
  /** Serves `protocol/service/action`. */
  readonly action: Handlers["action"];
  /** Serves `protocol/service/action` with an async generator. */
  readonly streamingAction: Handlers["streamingAction"];
  /** Declares `protocol/name`. */
  readonly feed: Handlers["feed"];

  readonly #config?: string;
  readonly #chosenDir?: string;
  readonly #token = randomBytes(32).toString("hex");
  #server?: Server;
  #daemon?: Daemon;
  #location?: Location;
  #stopping = new AbortController();

  constructor(nameOrOptions: string | HostOptions) {
    const options = typeof nameOrOptions === "string" ? { name: nameOrOptions } : nameOrOptions;
    const { name = "", config, dataDir, handlers = new Handlers() } = options;
    if (!name === !config) throw new TypeError("give either a loopback name or `config`");
    super({ patience: options.patience });
    this.connection.close();
    this.name = name;
    this.handlers = handlers;
    this.action = handlers.action.bind(handlers);
    this.streamingAction = handlers.streamingAction.bind(handlers);
    this.feed = handlers.feed.bind(handlers);
    this.#config = config && resolve(config);
    const own = config ? undefined : resolve(".amorphos", name.toLowerCase().replace(/[^a-z0-9]+/g, "-"));
    this.#chosenDir = dataDir ? resolve(dataDir) : own;
  }

  /** The daemon's process id, while it runs. */
  get pid(): number | undefined {
    return this.#daemon?.hasEnded ? undefined : this.#daemon?.child.pid;
  }

  /** Resolves once other hosts can call this one. */
  async start(): Promise<void> {
    if (this.#server) throw new Error("this host is started already");
    const server = (this.#server = createServer(this.handlers.listener(this, { token: this.#token })));
    const { signal } = (this.#stopping = new AbortController());
    const connection = (this.connection = new Connection(() => this.#locate(), this.connection.patience));
    try {
      await once(server.listen({ host: "127.0.0.1", port: 0, backlog: 1024 }), "listening", { signal });
      const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
      await this.#launch(url, signal);
      void this.#keepRunning(url, signal);
      const ask = () => connection.json<{ name: string }>({ method: "GET", path: "/v1/host" });
      this.name = (await connection.patiently(ask)).name;
    } catch (error) {
      await this.stop();
      throw error;
    }
  }

  /** Lets the requests that are under way finish, and ends the daemon. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#daemon?.stop();
    this.#server?.close().closeAllConnections();
    this.#server = undefined;
    this.connection.close();
  }

  override close(): Promise<void> {
    return this.stop();
  }

  /** Starts, serves until SIGINT or SIGTERM, and stops. */
  async run(): Promise<void> {
    const done = new AbortController();
    const signalled = Promise.any(["SIGINT", "SIGTERM"].map((name) => once(process, name, done))).catch(() => {});
    try {
      await Promise.race([this.start().then(() => signalled), signalled]);
    } finally {
      done.abort();
      await this.stop();
    }
  }

  #locate(): Location {
    if (!this.#location || !this.pid) throw new Unavailable("the daemon is not running");
    return this.#location;
  }

  async #launch(url: string, signal: AbortSignal, tries = 5): Promise<void> {
    this.#location = undefined;
    const chosen = this.#chosenDir;
    const settings = this.#config ? fromFile(this.#config, chosen) : await forLoopback(this.name, chosen ?? "");
    signal.throwIfAborted();
    this.dataDir = settings.dataDir;
    mkdirSync(this.dataDir, { recursive: true, mode: 0o700 });
    const tables = this.handlers.configuration(url, { token: this.#token, folder: join(this.dataDir, "sdk") });
    this.#daemon = new Daemon(declaring(settings, tables));
    try {
      this.#location = await this.#daemon.ready;
    } catch (error) {
      // It was killed as it started, or the one before it has yet to end.
      if (tries === 1 || !/ended with SIGKILL|in use by another process/.test(messageOf(error))) throw error;
      await sleep(500, undefined, { signal });
      await this.#launch(url, signal, tries - 1);
    }
  }

  async #keepRunning(url: string, signal: AbortSignal): Promise<void> {
    for (let pause = 50; ;) {
      await this.#daemon?.ended;
      if (signal.aborted) return;
      console.warn("amorphos: the daemon of %s has ended; starting it again", this.name);
      try {
        await sleep(pause, undefined, { signal });
        await this.#launch(url, signal);
        pause = 50;
      } catch (error) {
        if (!signal.aborted) console.error("amorphos: cannot start the daemon: %s", messageOf(error));
        pause = Math.min(pause * 2, 10_000);
      }
    }
  }
}
