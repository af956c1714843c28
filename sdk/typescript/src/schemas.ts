// Standard Schema validators, such as zod's: checking with one, and describing it.

import type { StandardJSONSchemaV1, StandardSchemaV1 } from "@standard-schema/spec";

import { InvalidAnswer } from "./errors.js";

/** A validator that gives a `T`. */
export type Schema<T> = StandardSchemaV1<unknown, T>;

/** Gives `value` as `schema` reads it, or throws what `refusal` makes of the first issue. */
export async function check<T>(
  schema: Schema<T> | undefined,
  value: unknown,
  refusal: (why: string) => Error = (why) => new InvalidAnswer(why, false),
): Promise<T> {
  if (!schema) return value as T;
  const result = await schema["~standard"].validate(value);
  if (!result.issues) return result.value;
  const [issue] = result.issues;
  const path = issue?.path?.map((part) => String(typeof part === "object" ? part.key : part)).join(".");
  throw refusal(`${path || "the payload"}: ${issue?.message}`);
}

/** The JSON Schema of what goes into a validator or comes out of it, if its library can tell. */
export function describe(schema: Schema<unknown> | undefined, side: "input" | "output"): unknown {
  const standard: (StandardSchemaV1.Props & Partial<StandardJSONSchemaV1.Props>) | undefined = schema?.["~standard"];
  if (!standard?.jsonSchema) return { type: "object" };
  // Otherwise zod refuses to describe a bigint or a date.
  const libraryOptions = standard.vendor === "zod" ? { unrepresentable: "any" } : undefined;
  const described = standard.jsonSchema[side]({ target: "draft-2020-12", libraryOptions });
  // A later version may add fields to an answer, so its readers must not be told to refuse them.
  const open = (key: string, value: unknown) => (key === "additionalProperties" && value === false ? undefined : value);
  return side === "input" ? described : JSON.parse(JSON.stringify(described, open));
}
