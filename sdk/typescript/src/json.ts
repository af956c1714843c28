// JSON in which no integer changes: one that a `number` cannot hold is a `bigint`.

import { randomUUID } from "node:crypto";

import { Invalid } from "./errors.js";

/** A payload of no declared type. */
export type Json = Record<string, unknown>;

// Node 20 neither shows a reviver the digits nor lets a replacer write them. So a large integer
// passes through as a string with this prefix, which never leaves the process.
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}(-?\\d+)"`, "g");
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

export function parse(text: string): unknown {
  if (!/\d{16}/.test(text)) return JSON.parse(text);
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${MARK}${token}"` : token,
  );
  return JSON.parse(marked, (_, value: unknown) =>
    typeof value === "string" && value.startsWith(MARK) ? BigInt(value.slice(MARK.length)) : value,
  );
}

export function stringify(whole: unknown): string {
  const marked = JSON.stringify(whole, (key, value: unknown) => {
    if (typeof value === "bigint") return `${MARK}${value}`;
    if (typeof value !== "number") return value;
    if (!Number.isFinite(value)) throw new Invalid(`${key} is ${value}, which JSON cannot hold`);
    // From 1e21 on it is written with an exponent, so nobody takes it for exact.
    if (Math.abs(value) > Number.MAX_SAFE_INTEGER && Math.abs(value) < 1e21) {
      throw new Invalid(`${key} is past 2^53, and may have been rounded; give it as a bigint`);
    }
    return value;
  });
  return marked.replace(MARKED, "$1");
}
