// An application's actions and feeds, and the daemon's tables that declare them.

import { mkdirSync, writeFileSync } from "node:fs";
import type { RequestListener } from "node:http";
import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";

import type { StandardSchemaV1 } from "@standard-schema/spec";
import { stringify as toml } from "smol-toml";

import { type Client, duration, split } from "./client.js";
import type { Json } from "./json.js";
import { type Schema, describe } from "./schemas.js";
import { type Action, type Context, type StreamContext, listener } from "./serving.js";

/** The actions of one service have the same `allow`, `version` and `timeout`, and are all durable if one is. */
export interface ActionOptions<Request, Answer> {
  /** The other hosts that may call it. There are none unless given. */
  allow?: readonly string[];
  durable?: boolean;
  request?: Schema<Request>;
  answer?: StandardSchemaV1<Answer, unknown>;
  summary?: string;
  version?: string;
  timeout?: number;
}

export interface FeedOptions {
  /** The other hosts that may read it. There are none unless given. */
  allow?: readonly string[];
  /** An age, a size or a number of events. */
  keep?: string | number;
}

export type Handler<Request, Answer> = (cx: Context, payload: Request) => Answer | Promise<Answer>;

interface Service {
  table: Json;
  durable: boolean;
  /** By the actions' names. */
  schemas: Map<string, Json>;
}

/** Actions and feeds, apart from any host that serves them. */
export class Handlers {
  readonly #actions = new Map<string, Action>();
  readonly #services = new Map<string, Service>();
  readonly #feeds: Json[] = [];
  #isDeclared = false;

  /** Serves `protocol/service/action`. */
  action<Request = Json, Answer = object | void>(
    path: string,
    options: ActionOptions<Request, Answer>,
    handler: Handler<Request, NoInfer<Answer>>,
  ): this {
    this.#add(path, options, { handler, request: options.request, answer: options.answer });
    return this;
  }

  /** Serves `protocol/service/action` with an async generator. `answer` checks each item. */
  streamingAction<Request = Json, Item = object>(
    path: string,
    options: Omit<ActionOptions<Request, Item>, "durable">,
    handler: (cx: StreamContext, payload: Request) => AsyncIterable<NoInfer<Item>>,
  ): this {
    this.#add(path, options, { handler, request: options.request, answer: options.answer, isStream: true });
    return this;
  }

  /** Declares `protocol/name`. */
  feed(path: string, { allow = [], keep }: FeedOptions = {}): this {
    this.#checkOpen(path);
    this.#feeds.push({ ...split(path, "protocol/name"), allow, keep });
    return this;
  }

  /** Answers the daemon from a Node server of your own. The daemon must show `token`. */
  listener(client: Client, { token }: { token: string }): RequestListener {
    return listener(this.#actions, client, token);
  }

  /** The TOML that leads a daemon to `url`. The schemas are written to `folder`. */
  configuration(url: string, { token, folder }: { token: string; folder: string }): string {
    this.#isDeclared = true;
    mkdirSync(folder, { recursive: true });
    const service = [...this.#services].map(([name, { table, durable, schemas }]) => {
      const file = resolve(folder, `${name.replace("/", ".")}.json`);
      writeFileSync(file, JSON.stringify(Object.fromEntries(schemas)));
      const actions = [...schemas.keys()];
      const streams = actions.filter((action) => this.#actions.get(`${name}/${action}`)?.isStream);
      return {
        ...table,
        actions,
        ...(streams.length > 0 && { streams }),
        durable,
        url,
        token,
        output: "json",
        schemas: file,
      };
    });
    const tables = Object.entries({ service, feed: this.#feeds }).filter(([, all]) => all.length > 0);
    return `\n${toml(Object.fromEntries(tables))}\n`;
  }

  #add(path: string, options: Omit<ActionOptions<unknown, unknown>, "answer">, action: Action): void {
    this.#checkOpen(path);
    if (this.#actions.has(path)) throw new Error(`${path} has a handler already`);
    const { action: name = "", ...names } = split(path, "protocol/service/action");
    const { allow = [], version = "1.0.0", summary } = options;
    const table: Json = { ...names, allow: allow.toSorted(), version, timeout: duration(options.timeout) };
    const owner = `${names.protocol}/${names.service}`;
    const service: Service = this.#services.get(owner) ?? { table, durable: false, schemas: new Map() };
    const key = Object.keys(table).find((key) => !isDeepStrictEqual(table[key], service.table[key]));
    if (key) {
      throw new Error(
        `the actions of ${owner} differ in \`${key}\`; give them the same, or move ${path} to a service of its own`,
      );
    }
    service.schemas.set(name, {
      request: describe(action.request, "input"),
      answer: describe(action.answer, "output"),
      summary,
    });
    service.durable ||= options.durable ?? false;
    this.#services.set(owner, service);
    this.#actions.set(path, action);
  }

  #checkOpen(path: string): void {
    if (this.#isDeclared) throw new Error(`declare ${path} before the host starts`);
  }
}
