// The admin API. The types are the parts of `/openapi.json` that the console reads.

/**
 * @typedef {{protocol: string, service: string, action: string, durable: boolean}} Action
 * @typedef {{name: string, version: string}} Protocol
 * @typedef {{
 *   name: string, version: string, store: string, replica: string | null, "uptime-seconds": number,
 *   "certificate-expires": string | null,
 *   info: {"connection-protocols": Protocol[], "service-protocols": Protocol[]},
 * }} Host
 * @typedef {{
 *   host: string, health: "up" | "idle" | "down" | "not-answering" | "blocked", protocol: string | null,
 *   pending: number | null, dead: number | null, sent: number, received: number, refused: number,
 *   "stored-bytes": number, "last-heard-seconds": number | null, "last-error": string | null, advice: string | null,
 * }} Peer
 * @typedef {{
 *   kind: "host" | "certificate" | "feed" | "peer", subject: string, problem: string, cause: string | null, advice: string,
 * }} Concern
 * @typedef {{
 *   id: string, replaces: string | null, behind: string | null, state: string, from: string, to: string,
 *   stored: string | null, attempts: number, code: string | null,
 *   tries: {number: number, at: string, link: string | null, code: string | null, error: string | null}[],
 * }} Trace
 * @typedef {{count: number, buckets: {"up-to-seconds": number, count: number}[]}} Histogram
 * @typedef {{
 *   "uptime-seconds": number, "messages-sent": number, "messages-received": number,
 *   "streams-served": number, "streams-read": number,
 *   files: {"sent-bytes": number, "fetched-bytes": number, "cache-bytes": number, downloads: number, fetches: unknown[]},
 *   calls: Histogram, actions: (Action & {requests: Histogram, failures: number})[],
 * }} Stats
 * @typedef {{
 *   id: string, host: string, protocol: string, service: string, action: string,
 *   attempts: number, "last-error": string | null, stored: string,
 * }} Message
 * @typedef {{
 *   message: Message & {"order-key": string | null}, from: string,
 *   history: {at: string, attempt: number, error: string}[],
 * }} Details
 * @typedef {{messages: Message[], next: number | null}} Page
 * @typedef {{host: string, reason: string | null, since: string}} Block
 * @typedef {{feed: string, follows: number, retrying: number, stopped: number, lag: number}} FollowedFeed
 * @typedef {{feeds: string[], watches: number, followed: FollowedFeed[]}} Feeds
 * @typedef {{
 *   id: number, host: string, protocol: string, feed: string, topic: string,
 *   state: "following" | "retrying" | "stopped", number: number | null, lag: number,
 *   problem: string | null, "stuck-at": number | null,
 * }} Follow
 * @typedef {{step: string, ok: boolean, detail: string, advice: string | null}} Step
 * @typedef {{
 *   kind: string, "error-code": string, "error-reason": string,
 *   "may-have-been-delivered": boolean, advice?: string,
 * }} Problem
 */

const PATIENCE_MS = 15_000;

/** A request that failed. It has a `problem` if the host itself said why. */
export class ApiError extends Error {
  /** @param {string} message @param {Problem} [problem] */
  constructor(message, problem) {
    super(message);
    this.problem = problem;
  }
}

/** @param {unknown} error */
export function reasonOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {unknown} error */
export function problemOf(error) {
  return error instanceof ApiError ? error.problem : undefined;
}

/** @param {number} status @param {string} body */
function refusal(status, body) {
  try {
    const problem = JSON.parse(body);
    if (typeof problem["error-reason"] === "string") return new ApiError(problem["error-reason"], problem);
  } catch {
    // A proxy's own page, which the status describes well enough.
  }
  return new ApiError(`the answer was HTTP status ${status}`);
}

export class Api {
  #token;

  /** @param {string} token */
  constructor(token) {
    this.#token = token;
  }

  /** @param {string} path @param {RequestInit} request @returns {Promise<string>} */
  async #exchange(path, request) {
    let response, body;
    try {
      // The path is relative, so that the console also works under a proxy's prefix.
      response = await fetch(`v1/${path}`, { ...request, headers: { authorization: `Bearer ${this.#token}` } });
      body = await response.text();
    } catch {
      const isLate = request.signal?.aborted;
      throw new ApiError(isLate ? `no answer came within ${PATIENCE_MS / 1000} s` : "the admin listener does not answer");
    }
    if (!response.ok) throw refusal(response.status, body);
    return body;
  }

  /** @param {string} path */
  async #get(path) {
    return JSON.parse(await this.#exchange(path, { signal: AbortSignal.timeout(PATIENCE_MS) }));
  }

  /** @param {string} path @param {object} body */
  async #post(path, body) {
    return JSON.parse(await this.#exchange(path, { method: "POST", body: JSON.stringify(body) }));
  }

  /** @returns {Promise<Host>} */
  host() {
    return this.#get("host");
  }

  /** @returns {Promise<Stats>} */
  stats() {
    return this.#get("stats");
  }

  /** @returns {Promise<Peer[]>} */
  async peers() {
    return (await this.#get("peers")).peers;
  }

  /** @returns {Promise<Concern[]>} */
  async attention() {
    return (await this.#get("attention")).items;
  }

  /** @param {string} idOrKey @returns {Promise<Trace[]>} */
  async trace(idOrKey) {
    return (await this.#get(`trace/${encodeURIComponent(idOrKey)}`)).traces;
  }

  /** @returns {Promise<Block[]>} */
  async blocks() {
    return (await this.#get("blocks")).blocks;
  }

  /** @param {string} host @param {string | null} reason */
  block(host, reason) {
    return this.#post("blocks/add", { blocks: [{ host, reason }] });
  }

  /** @param {string} host */
  unblock(host) {
    return this.#post("blocks/remove", { hosts: [host] });
  }

  /** @param {Record<string, string>} query @returns {Promise<Page>} */
  outbox(query) {
    return this.#get(`outbox?${new URLSearchParams(query)}`);
  }

  /**
   * Touches only those of `ids` that are still dead letters, whatever someone else has retried meanwhile.
   * @param {"retry" | "drop"} verb
   * @param {string[]} ids
   * @param {boolean} asNew
   * @returns {Promise<number>}
   */
  async settle(verb, ids, asNew) {
    return (await this.#post(`outbox/${verb}`, { ids, "as-new": asNew })).count;
  }

  /** Gives `Details` and the payload as text, since parsing would round large numbers. @param {string} id */
  show(id) {
    return this.#exchange(`outbox/${encodeURIComponent(id)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  }

  /** @param {string} id @returns {Promise<string>} The new id. */
  async retryAsNew(id) {
    return (await this.#post("outbox/retry", { id, "as-new": true })).id;
  }

  /** @returns {Promise<Feeds>} */
  feeds() {
    return this.#get("feeds");
  }

  /** @param {Record<string, string>} query @returns {Promise<Follow[]>} */
  async follows(query) {
    return (await this.#get(`follows?${new URLSearchParams(query)}`)).follows;
  }

  /** @param {string} id */
  retryFollow(id) {
    return this.#post(`follows/${encodeURIComponent(id)}/retry`, {});
  }

  /** Is refused unless the follow is still stuck at `event`. @param {number} id @param {number} event */
  skip(id, event) {
    return this.#post(`follows/${id}/skip?event=${event}`, {});
  }

  /** @param {string} host @returns {Promise<Step[]>} */
  async inspect(host) {
    return (await this.#post("inspect", { host })).steps;
  }

  /** @param {string} host @returns {Promise<any>} */
  describe(host) {
    return this.#post("describe", { host });
  }

  /** Takes and gives JSON as text, since parsing would round large numbers. @param {string} body */
  call(body) {
    return this.#exchange("call", { method: "POST", body });
  }
}
