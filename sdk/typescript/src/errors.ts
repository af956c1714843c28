// Errors. Each says whether the request may have arrived all the same.

/** A request did not succeed. Its texts may come from another host. */
export class AmorphosError extends Error {
  override name = this.constructor.name;
  /** Our own host's judgement, as the admin API names it. */
  kind = "error";
  /** What an operator can do about it. */
  advice?: string;
  /** The idempotency key of a `send` or `publish`. With it, a repeat is safe. */
  key?: string;

  constructor(
    readonly reason: string,
    /** True only if the request certainly was not delivered or stored. */
    public safeToRepeat = true,
  ) {
    super(printable(reason));
  }

  /** The other host's code for a `Failure`, and otherwise the kind. */
  get code(): string {
    return this.kind;
  }
}

/** An answer that says no. A handler throws one, and its caller gets one. */
export class Failure extends AmorphosError {
  override kind = "failed";
  readonly #code: string;

  constructor(code: string, reason = "") {
    super(reason, false);
    this.#code = code;
    this.message = printable(`${code}: ${reason}`);
  }

  override get code(): string {
    return this.#code;
  }
}

/** The request is malformed, or its key was used with other content. */
export class Invalid extends AmorphosError {
  override kind = "invalid";
}

/** What arrived is not of the type that was asked for. */
export class InvalidAnswer extends AmorphosError {
  override kind = "invalid-answer";
}

/** Our own host rules the request out, or does not take the token. */
export class NotAllowed extends AmorphosError {
  override kind = "not-allowed";
}

/** Our own host has nothing with that id. */
export class NotFound extends AmorphosError {
  override kind = "not-found";
}

/** Something is past a limit, which the reason names. */
export class TooLarge extends AmorphosError {
  override kind = "too-large";
}

/** A queue is full. */
export class Overloaded extends AmorphosError {
  override kind = "overloaded";
}

/** No answer came in time. */
export class TimedOut extends AmorphosError {
  override kind = "timed-out";
}

/** The other host could not be reached. `kind` says at which step. */
export class Unreachable extends AmorphosError {
  override kind = "unreachable";
}

/** Our own daemon, or its database, is down. */
export class Unavailable extends AmorphosError {
  override kind = "unavailable";
}

/** A message that was sent has ended without success. */
export class DeadLetter extends AmorphosError {
  override kind = "dead-letter";
}

/** The daemon did not start. */
export class StartError extends Error {
  override name = "StartError";
}

/** The body of the admin API's errors. */
export interface Problem {
  kind: string;
  "error-code": string;
  "error-reason": string;
  "may-have-been-delivered": boolean;
  advice?: string;
}

const CLASSES: Record<string, typeof AmorphosError> = {
  invalid: Invalid,
  "idempotency-conflict": Invalid,
  "invalid-answer": InvalidAnswer,
  "not-allowed": NotAllowed,
  unauthorized: NotAllowed,
  "not-found": NotFound,
  "too-large": TooLarge,
  overloaded: Overloaded,
  "timed-out": TimedOut,
  unavailable: Unavailable,
  unreachable: Unreachable,
  "no-such-host": Unreachable,
  tls: Unreachable,
  "bad-host-info": Unreachable,
  "no-common-protocol": Unreachable,
  refused: Unreachable,
};

/** A failure that came as an answer, and so speaks for another host. */
export const received = new WeakSet<AmorphosError>();

export function fromProblem(problem: Problem): AmorphosError {
  const { kind, advice, "error-reason": reason } = problem;
  const error =
    kind === "failed" ? new Failure(problem["error-code"], reason) : new (CLASSES[kind] ?? AmorphosError)(reason);
  if (advice) error.message += `; ${advice}`;
  received.add(error);
  return Object.assign(error, { kind, advice, safeToRepeat: !problem["may-have-been-delivered"] });
}

/** Whether the same request may succeed later. */
export function isPassing(error: unknown): boolean {
  if (error instanceof Failure) return ["overloaded", "unavailable", "internal"].includes(error.code);
  return [Unavailable, Unreachable, Overloaded, TimedOut].some((kind) => error instanceof kind);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, "0")}`);
}
