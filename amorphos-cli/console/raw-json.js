// JSON handled as text, so that numbers, escapes and the order of keys stay as they were written.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;
/** Deeper levels are not indented further, or a small answer could fill the memory with spaces. */
const DEEPEST = 16;

/**
 * The object `fields`, with the property `payload` added as it is written.
 * @param {Record<string, string>} fields Not empty.
 * @param {string} payload
 * @throws {SyntaxError} If `payload` is not one JSON object.
 */
export function withPayload(fields, payload) {
  JSON.parse(payload);
  if (!payload.trimStart().startsWith("{")) throw new SyntaxError("it must begin with {");
  return `${JSON.stringify(fields).slice(0, -1)},"payload":${payload}}`;
}

/** The payload, indented. @param {string} answer An object whose last property is its first `payload`. */
export function payloadOf(answer) {
  const all = [...(answer.match(TOKEN) ?? [])];
  const key = all.findIndex((token, index) => token === '"payload"' && all[index + 1] === ":");
  const tokens = all.slice(key + 2, -1);
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, DEEPEST))}`;
  const pieces = tokens.map((token) => {
    switch (token) {
      case "{":
      case "[":
        depth += 1;
        return token + newLine();
      case "}":
      case "]":
        depth -= 1;
        return newLine() + token;
      case ",":
        return token + newLine();
      case ":":
        return ": ";
      default:
        return token;
    }
  });
  return pieces.join("");
}
