// HTTP to the admin API. Whatever goes wrong becomes an `AmorphosError`.

import { readFileSync } from "node:fs";
import { Agent, type IncomingMessage, request } from "node:http";
import { join } from "node:path";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

import { AmorphosError, type Problem, TimedOut, Unavailable, fromProblem, messageOf } from "./errors.js";
import { parse } from "./json.js";

// The daemon takes 1,024 connections, and closes one that is idle for 10 s.
const AT_ONCE = 256;
const IDLE_MS = 2000;
// The daemon keeps each request's own timeout. This is for one that hangs.
const SILENCE_MS = 60_000;

export interface Location {
  url: string;
  token: string;
}

export interface Request {
  method?: string;
  path: string;
  body?: string | Readable;
  headers?: Record<string, string>;
  /** How long the daemon may take over it. With `Infinity` it does not count towards `AT_ONCE`. */
  wait?: number;
  signal?: AbortSignal;
}

export function locate(dataDir: string, token?: string): Location {
  const read = (name: string) => readFileSync(join(dataDir, name), "utf8").trim();
  try {
    return { url: new URL(`http://${read("admin-address")}`).origin, token: token ?? read("admin-token") };
  } catch (error) {
    throw new Unavailable(`cannot find the daemon: ${messageOf(error)}; run \`amorphos serve\``);
  }
}

export class Connection {
  isClosed = false;
  readonly #short = new Agent({ keepAlive: true, timeout: IDLE_MS, maxSockets: AT_ONCE });
  readonly #long = new Agent({ keepAlive: true, timeout: IDLE_MS });

  constructor(
    readonly find: () => Location,
    readonly patience: number,
  ) {}

  close(): void {
    this.isClosed = true;
    this.#short.destroy();
    this.#long.destroy();
  }

  /** A successful response, whose body is yet to be read. */
  async open({ method = "POST", path, body, headers, wait = 0, signal }: Request): Promise<IncomingMessage> {
    if (this.isClosed) throw new Unavailable("this client is closed, or its host is not started");
    const { url, token } = this.find();
    const outgoing = request(url + path, {
      method,
      headers: { ...headers, authorization: `Bearer ${token}` },
      agent: wait === Infinity ? this.#long : this.#short,
      timeout: wait === Infinity ? 0 : Math.min(wait + SILENCE_MS, 2 ** 31 - 1),
      signal,
    });
    outgoing.on("timeout", () => outgoing.destroy(new TimedOut("the daemon is silent", false)));
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      outgoing.on("response", resolve).on("error", (error) => reject(broken(error, signal)));
      if (body instanceof Readable) {
        // The daemon must see that an upload is cut off, and must not wait for the rest of one.
        body.on("error", reject).on("close", () => body.readableEnded || outgoing.destroy());
        body.pipe(outgoing);
      } else {
        // With a string, Node would write the headers as UTF-8 too.
        outgoing.end(body && Buffer.from(body));
      }
    });
    if (response.statusCode && response.statusCode < 300) return response;
    const problem = await text(response)
      .then((said) => parse(said) as Problem | null)
      .catch(() => null);
    if (problem?.kind) throw fromProblem(problem);
    throw new Unavailable(`${url} answered ${response.statusCode}, and not as the admin API does`, false);
  }

  async json<Reply>(request: Request): Promise<Reply> {
    return parse(await text(chunks(await this.open(request), request.signal))) as Reply;
  }

  /** Repeats what is safe to repeat, while the daemon is down. */
  async patiently<T>(attempt: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const deadline = performance.now() + this.patience;
    let isUntouched = true;
    for (let pause = 20; ; pause = Math.min(pause * 2, 500)) {
      try {
        return await attempt();
      } catch (error) {
        if (error instanceof AmorphosError) error.safeToRepeat = isUntouched &&= error.safeToRepeat;
        if (this.isClosed || performance.now() >= deadline || !(error instanceof Unavailable)) throw error;
      }
      await sleep(pause, undefined, { signal });
    }
  }
}

function broken(error: unknown, signal?: AbortSignal): Error {
  if (signal?.aborted) return signal.reason as Error;
  if (error instanceof AmorphosError) return error;
  const { syscall, code } = error as NodeJS.ErrnoException;
  if (syscall === "connect" || code === "ECONNREFUSED") return new Unavailable(`cannot reach the daemon: ${code}`);
  return new Unavailable(`the connection to the daemon broke: ${messageOf(error)}`, false);
}

/** A response's body. Leaving the loop early closes the connection. */
export async function* chunks(response: IncomingMessage, signal?: AbortSignal): AsyncGenerator<Buffer, void> {
  try {
    yield* response as AsyncIterable<Buffer>;
  } catch (error) {
    throw broken(error, signal);
  }
}

/** Each whole line of a body. One that holds an error is thrown. */
export async function* lines<Line>(response: IncomingMessage, signal?: AbortSignal): AsyncGenerator<Line, void> {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of chunks(response, signal)) {
    const whole = (rest + decoder.decode(chunk, { stream: true })).split("\n");
    rest = whole.pop() ?? "";
    for (const each of whole) {
      const line = parse(each) as Line & { error?: Problem };
      if (line.error) throw fromProblem(line.error);
      yield line as Line;
    }
  }
}
