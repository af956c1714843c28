// Amorphos for TypeScript. `Host` runs a daemon; `Client` uses one that is running.

export { Client } from "./client.js";
export type { CallOptions, ClientOptions, Event, FollowOptions, SendOptions, Verified } from "./client.js";
export {
  AmorphosError,
  DeadLetter,
  Failure,
  Invalid,
  InvalidAnswer,
  NotAllowed,
  NotFound,
  Overloaded,
  StartError,
  TimedOut,
  TooLarge,
  Unavailable,
  Unreachable,
} from "./errors.js";
export type { FileReference, PutOptions } from "./files.js";
export { Handlers } from "./handlers.js";
export type { ActionOptions, FeedOptions, Handler } from "./handlers.js";
export { Host } from "./host.js";
export type { HostOptions } from "./host.js";
export type { Json } from "./json.js";
export { once } from "./once.js";
export type { Postgres, Sqlite } from "./once.js";
export type { Context, StreamContext } from "./serving.js";
