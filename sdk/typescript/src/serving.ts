// Answers the daemon's posts. A post says who is calling, so it must show the token.

import { timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import { text } from "node:stream/consumers";
import { setImmediate } from "node:timers/promises";

import type { Client } from "./client.js";
import { AmorphosError, Failure, messageOf, received } from "./errors.js";
import { type Json, parse, stringify } from "./json.js";
import { type Schema, check } from "./schemas.js";

// Each says something about the host that answers with it, so none is passed on.
const STANDARD_CODE =
  /^(forbidden|internal|invalid-payload|overloaded|too-large|unavailable|unknown-(action|protocol|service))$/;

/** What a handler knows of its request. */
export interface Context {
  /** Who made it. The daemon has verified `host`. */
  sender: { host: string; protocol: string; service: string };
  /** The same in each repeat of a message. */
  id: string;
  /** `protocol/service/action` */
  action: string;
  /** Makes requests as the host that got this one. */
  host: Client;
}

export interface StreamContext extends Context {
  /** Aborted when the reader has gone. Give it to whatever may wait for long between two items. */
  signal: AbortSignal;
}

export interface Action {
  handler(cx: Context, payload: never): unknown;
  isStream?: boolean;
  request?: Schema<unknown>;
  answer?: Schema<unknown>;
}

type Message = Pick<Context, "sender" | "id"> & { protocol: string; service: string; action: string; payload: Json };

export function listener(actions: ReadonlyMap<string, Action>, host: Client, token: string): RequestListener {
  if (!token) throw new TypeError("the token is empty, so anyone could pose as any host");
  const wanted = Buffer.from(`Bearer ${token}`);

  async function respond(request: IncomingMessage, response: ServerResponse): Promise<void> {
    let path = "a request";
    response.setHeader("content-type", "application/json");
    try {
      if (request.readableEnded) throw new Error("its body has been read; mount the listener before any body parser");
      const message = parse(await text(request)) as Message;
      path = `${message.protocol}/${message.service}/${message.action}`;
      const action = actions.get(path);
      // The daemon's tables may be ahead of this program, so it is not final.
      if (!action) throw new Error("the daemon has this action, but this program has not");
      const cx = { sender: message.sender, id: message.id, action: path, host };
      const payload = await check(action.request, message.payload, (why) => new Failure("invalid-payload", why));
      if (action.isStream) await pour(action, cx, payload as never, response);
      else response.end(await encode(path, action, await action.handler(cx, payload as never)));
    } catch (error) {
      response.statusCode = 500;
      response.end(failure(path, error));
    }
  }

  return (request, response) => {
    const given = Buffer.from(request.headers.authorization ?? "");
    if (given.length === wanted.length && timingSafeEqual(given, wanted)) void respond(request, response);
    else response.writeHead(401).end();
  };
}

/** Writes a line for each item, no faster than they are read. A failure is the last line. */
async function pour(action: Action, cx: Context, payload: never, response: ServerResponse): Promise<void> {
  const gone = new AbortController();
  const context: StreamContext = { ...cx, signal: gone.signal };
  if (response.destroyed) return;
  response.on("close", () => gone.abort()).flushHeaders();
  try {
    for await (const item of action.handler(context, payload) as AsyncIterable<unknown>) {
      const line = `${await encode(cx.action, action, item)}\n`;
      gone.signal.throwIfAborted();
      if (response.write(line)) continue;
      await once(response, "drain", gone);
      // That may come at once, and other requests need a turn too.
      await setImmediate();
    }
    response.end();
  } catch (error) {
    if (!gone.signal.aborted) response.end(`${failure(cx.action, error)}\n`);
  }
}

/** The work is done, so a bad answer must not have the request tried again. */
async function encode(path: string, action: Action, answer: unknown): Promise<string> {
  try {
    return stringify(await check(action.answer, answer ?? {}));
  } catch (error) {
    console.error("amorphos: the answer of %s is not valid: %s", path, messageOf(error));
    throw new Failure("invalid-answer", "the handler's answer is not valid");
  }
}

/** What the caller may know of an error. The rest goes to the log. */
function failure(path: string, error: unknown): string {
  const said = (code: string, reason: string) => JSON.stringify({ "error-code": code, "error-reason": reason });
  if (error instanceof Failure && !(received.has(error) && STANDARD_CODE.test(error.code))) {
    return said(error.code, error.reason);
  }
  console.error("amorphos: the handler of %s failed:", path, error);
  if (error instanceof AmorphosError)
    return said("unavailable", `a request that the handler made failed: ${error.kind}`);
  return said("internal", "the handler failed; the details are in its log");
}
