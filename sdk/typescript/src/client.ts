// What a program asks of its daemon. Only what is safe to repeat is repeated.

import { randomUUID } from "node:crypto";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { Connection, lines, locate } from "./connection.js";
import { AmorphosError, DeadLetter, Invalid, TimedOut, isPassing, messageOf } from "./errors.js";
import { FileRequests } from "./files.js";
import { type Json, stringify } from "./json.js";
import { type Schema, check } from "./schemas.js";

const ACTION = "host/protocol/service/action";

export interface ClientOptions {
  /** The daemon's `data-dir`, which has its address and token. It is `data` unless given. */
  dataDir?: string;
  /** In place of `dataDir`: the admin API's address. It needs `token`. */
  url?: string;
  token?: string;
  /** How long what is safe to repeat waits for a daemon that is down. It is a minute unless given. */
  patience?: number;
}

export interface CallOptions<T> {
  returns?: Schema<T>;
  timeout?: number;
  fromService?: string;
  signal?: AbortSignal;
}

export interface SendOptions {
  /** Give a key of your own if this program may repeat the send after a crash. */
  key?: string;
  /** Messages to one host that share it take effect in order. */
  orderKey?: string;
  /** How long to wait before sending. */
  after?: number;
  fromService?: string;
}

export interface FollowOptions<T> {
  topic?: string;
  /** The cursor of the last event that was dealt with. Without one, it begins now or `fromStart`. */
  after?: string;
  fromStart?: boolean;
  skipExpired?: boolean;
  returns?: Schema<T>;
  signal?: AbortSignal;
}

/** One event of a topic, or a notice of a gap. */
export interface Event<T = Json> {
  number: number;
  /** Missing if the event is erased, tells of an erasure, or is a notice. */
  payload?: T;
  /** Give it to `follow` as `after`, to go on from here. */
  cursor: string;
  /** Delete your copy of the event with this number. */
  erases?: number;
  /** The publisher was restored: forget the events from this number on. */
  diverged?: { from: number };
  /** The events before this number were removed before they were read. */
  expired?: { first: number };
  notice?: true;
}

/** What a statement says, and which host signed it. */
export interface Verified<T = Json> {
  host: string;
  payload: T;
  signedAt: Date;
  expiresAt?: Date;
  forHost?: string;
}

/** The parts of `path`, under the names that `form` gives them. */
export function split(path: string, form: string): Record<string, string> {
  const [names, parts] = [form.split("/"), path.split("/")];
  if (parts.length !== names.length || parts.includes("")) throw new Invalid(`"${path}" is not of the form ${form}`);
  return Object.fromEntries(names.map((name, index) => [name, parts[index] ?? ""]));
}

export function duration(ms: number | undefined): string | undefined {
  return ms === undefined ? undefined : `${Math.round(ms)}ms`;
}

/** Makes requests through a running daemon. All times are in milliseconds. */
export class Client extends FileRequests {
  protected connection: Connection;

  constructor({ dataDir = "data", url, token, patience = 60_000 }: ClientOptions = {}) {
    super();
    if (url && !token) throw new TypeError("give the `token` of the daemon at `url`");
    const folder = resolve(dataDir);
    const fixed = url && token ? { url: url.replace(/\/+$/, ""), token } : undefined;
    this.connection = new Connection(() => fixed ?? locate(folder, token), patience);
  }

  /** Closes the connections to the daemon. */
  close(): Promise<void> {
    return Promise.resolve(this.connection.close());
  }

  /** Asks `host/protocol/service/action` once, and gives its answer. */
  async call<T = Json>(to: string, payload: object = {}, options: CallOptions<T> = {}): Promise<T> {
    const { timeout, signal } = options;
    const body = stringify({ ...split(to, ACTION), payload, timeout: duration(timeout), from: options.fromService });
    const reply = await this.connection.json<Json>({ path: "/v1/call", body, wait: timeout, signal });
    return check(options.returns, reply.payload);
  }

  /** The items of a streaming action. They are all there if nothing is thrown. */
  async *stream<T = Json>(to: string, payload: object = {}, options: CallOptions<T> = {}): AsyncGenerator<T, void> {
    const { timeout, signal } = options;
    const body = stringify({ ...split(to, ACTION), payload, timeout: duration(timeout), from: options.fromService });
    const response = await this.connection.open({ path: "/v1/stream", body, wait: Infinity, signal });
    try {
      for await (const line of lines<{ item?: Json; end?: true }>(response, signal)) {
        if (line.end) return;
        yield await check(options.returns, line.item);
      }
      throw new AmorphosError("the stream was cut off");
    } catch (error) {
      if (error instanceof AmorphosError) error.safeToRepeat = false;
      throw error;
    }
  }

  /** Stores a request, to be sent until it is answered, and gives its id. */
  async send(to: string, payload: object = {}, options: SendOptions = {}): Promise<string> {
    const more = { "order-key": options.orderKey, after: duration(options.after), from: options.fromService };
    return (await this.#store<{ id: string }>("/v1/send", { ...split(to, ACTION), payload, ...more }, options.key)).id;
  }

  /** Waits for the answer to a message that was sent. */
  async answer<T = Json>(id: string, options: Omit<CallOptions<T>, "fromService"> = {}): Promise<T> {
    const { timeout = Infinity, signal } = options;
    const deadline = performance.now() + timeout;
    const look = () => {
      const wait = duration(Math.min(Math.max(deadline - performance.now(), 0), 30_000));
      const path = `/v1/messages/${encodeURIComponent(id)}?wait=${wait}`;
      type Status = { state: string; payload: Json | null; "last-error": string | null };
      return this.connection.json<Status>({ method: "GET", path, wait: Infinity, signal });
    };
    for (;;) {
      const status = await this.connection.patiently(look, signal);
      const why = status["last-error"] ?? "no answer has come";
      if (status.state === "answered") return check(options.returns, status.payload);
      if (status.state === "dead") throw new DeadLetter(why, false);
      if (performance.now() >= deadline) throw new TimedOut(`${id} is still pending: ${why}`, false);
    }
  }

  /** The actions and feeds that `host` offers us, with their schemas. */
  describe(host: string, protocol?: string): Promise<Json> {
    return this.#post("/v1/describe", { host, protocol });
  }

  /** Adds an event to our own `protocol/feed`, and gives its number. */
  async publish(feed: string, payload: object, { topic, key }: { topic?: string; key?: string } = {}): Promise<number> {
    const body = { ...split(feed, "protocol/feed"), topic, payload };
    return (await this.#store<{ number: number }>("/v1/publish", body, key)).number;
  }

  /** Deletes an event's payload, if it has one. `tell` tells followers too. */
  async erase(
    feed: string,
    number: number,
    { topic, tell }: { topic?: string; tell?: boolean } = {},
  ): Promise<boolean> {
    const body = { ...split(feed, "protocol/feed"), topic, number, tell };
    return (await this.#post<{ erased: boolean }>("/v1/erase", body)).erased;
  }

  /**
   * The events of `host/protocol/feed`, in order and without end. Once it has begun, it goes on
   * through any time for which either host is down.
   */
  async *follow<T = Json>(feed: string, options: FollowOptions<T> = {}): AsyncGenerator<Event<T>, never> {
    const { topic = "", fromStart = false, signal } = options;
    const { connection } = this;
    const fixed = { ...split(feed, "host/protocol/feed"), topic, expired: options.skipExpired ? "skip" : "stop" };
    let [after, hasBegun] = [options.after, false];
    for (let pause = 50; ; pause = Math.min(pause * 2, 5000)) {
      const query = new URLSearchParams(fixed);
      if (after === undefined) query.set("from", fromStart ? "start" : "now");
      else query.set("after", after);
      const request = { method: "GET", path: `/v1/follow?${query}`, wait: Infinity, signal };
      try {
        const response = await connection.patiently(() => connection.open(request), signal);
        after ??= response.headers["amorphos-cursor"]?.toString();
        // With no place to go on from, a new start could hide a gap.
        hasBegun = fromStart || after !== undefined;
        for await (const event of lines<Event>(response, signal)) {
          [after, hasBegun, pause] = [event.cursor, true, 50];
          yield { ...event, payload: event.payload && (await check(options.returns, event.payload)) };
        }
      } catch (error) {
        if (connection.isClosed || !(hasBegun && isPassing(error))) throw error;
        console.warn("amorphos: following %s again: %s", feed, messageOf(error));
      }
      await sleep(pause, undefined, { signal });
    }
  }

  /** Makes a statement, which any host can check. */
  async sign(type: string, payload: object, options: { forHost?: string; expiresIn?: number } = {}): Promise<string> {
    const body = { type, payload, for: options.forHost, expires: duration(options.expiresIn) };
    const { statement, warning } = await this.#post<{ statement: string; warning?: string }>("/v1/sign", body);
    if (warning) console.warn("amorphos: %s", warning);
    return statement;
  }

  /** Gives what a statement says, and throws if it does not hold. */
  async verify<T = Json>(type: string, statement: string, options: { returns?: Schema<T> } = {}): Promise<Verified<T>> {
    type Said = { host: string; payload: Json; "signed-at": string; "expires-at"?: string; for?: string };
    const said = await this.#post<Said>("/v1/verify", { type, statement });
    return {
      host: said.host,
      payload: await check(options.returns, said.payload),
      signedAt: new Date(said["signed-at"]),
      expiresAt: said["expires-at"] ? new Date(said["expires-at"]) : undefined,
      forHost: said.for,
    };
  }

  async #post<Reply>(path: string, body: object): Promise<Reply> {
    return this.connection.json({ path, body: stringify(body) });
  }

  async #store<Reply>(path: string, body: object, key: string = randomUUID()): Promise<Reply> {
    // A header would lose the spaces, and so make two keys one.
    if (key !== key.trim() || /\p{Cc}/u.test(key)) {
      throw new Invalid("a key has no control character, and no space at either end");
    }
    const request = {
      path,
      body: stringify(body),
      headers: { "idempotency-key": Buffer.from(key).toString("latin1") },
    };
    const { connection } = this;
    try {
      return await connection.patiently(() => connection.json<Reply>(request));
    } catch (error) {
      if (error instanceof AmorphosError) error.key = key;
      throw error;
    }
  }
}
