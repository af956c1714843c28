// Numbers and times, as people read them.

const WHOLE = new Intl.NumberFormat("en");
const ROUGH = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number | null} value Null if the database could not be asked. */
export function count(value) {
  return value === null ? "unknown" : WHOLE.format(value);
}

/** @param {number} value @param {string} noun */
export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} value */
export function rough(value) {
  return ROUGH.format(value);
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const amount = bytes / 1024 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {number} seconds */
export function latency(seconds) {
  if (seconds === 0) return "0";
  if (seconds < 0.0009995) return `${rough(seconds * 1e6)} µs`;
  return seconds < 0.9995 ? `${rough(seconds * 1e3)} ms` : `${rough(seconds)} s`;
}

/** @param {number} seconds */
export function age(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/** @param {number} seconds */
export function ago(seconds) {
  return seconds < 3 ? "just now" : `${age(seconds)} ago`;
}

/** @param {{protocol: string, service: string, action: string}} to */
export function path(to) {
  return `${to.protocol}/${to.service}/${to.action}`;
}
