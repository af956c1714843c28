// The plots of rate and latency.

import { byId, html, render, svg } from "./dom.js";
import { latency, rough } from "./format.js";
import { KEPT_SECONDS } from "./history.js";

/** @typedef {import("./history.js").Sample} Sample */

const HEIGHT = 140;
const MARGIN = { top: 8, right: 14, bottom: 20, left: 50 };
const TRACES = ["trace", "trace second"];

/** A round step, of which four or fewer reach `most`. @param {number} most */
function stepFor(most) {
  const power = 10 ** Math.floor(Math.log10(most / 4));
  return power * ([1, 2, 5].find((factor) => factor * power * 4 >= most) ?? 10);
}

/**
 * @param {Sample[]} samples
 * @param {"rate" | "calls" | "requests"} measure Also the id of the plot's element.
 * @param {[string, string]} names
 * @param {(value: number) => string} format
 */
function plot(samples, measure, names, format) {
  const parent = byId(measure);
  const latest = samples.at(-1);
  if (!latest) return;
  const minutes = Math.min(Math.ceil((latest.time - samples[0].time) / 60) || 1, KEPT_SECONDS / 60);
  const most = Math.max(0, ...samples.flatMap((sample) => sample[measure] ?? []));
  const step = stepFor(most || 1);
  const steps = Math.ceil((most || 1) / step);
  const [left, right, bottom] = [MARGIN.left, parent.clientWidth - MARGIN.right, HEIGHT - MARGIN.bottom];
  /** @param {number} ago */
  const x = (ago) => (right - ((right - left) * ago) / (minutes * 60)).toFixed(1);
  /** @param {number} value */
  const y = (value) => (bottom - ((bottom - MARGIN.top) * value) / (steps * step)).toFixed(1);

  const levels = Array.from({ length: steps + 1 }, (_, index) => index * step).flatMap((value) => [
    svg("path", { class: "rule", d: `M${left} ${y(value)}H${right}` }),
    svg("text", { x: left - 6, y: y(value), dy: 4, "text-anchor": "end" }, format(value)),
  ]);
  const ticks = minutes === 1 ? [0, 15, 30, 45, 60] : Array.from({ length: minutes + 1 }, (_, index) => index * 60);
  const times = ticks.flatMap((ago) => {
    const label = ago === 0 ? "now" : minutes === 1 ? `−${ago} s` : `−${ago / 60} min`;
    return [
      svg("path", { class: "axis", d: `M${x(ago)} ${bottom}v4` }),
      svg("text", { x: x(ago), y: HEIGHT - 3, "text-anchor": "middle" }, label),
    ];
  });
  const traces = TRACES.map((style, which) => {
    const moves = samples.map((sample, index) => {
      const pair = sample[measure];
      if (!pair) return "";
      const point = `${x(latest.time - sample.time)} ${y(pair[which])}`;
      // A line of no length shows as a dot, so that a lone value can be seen.
      return samples[index - 1]?.[measure] ? `L${point}` : `M${point}h0`;
    });
    return svg("path", { class: style, d: moves.join("") });
  });
  const legend = TRACES.map((style, which) => {
    const swatch = svg("svg", { width: 22, height: 4, "aria-hidden": true }, svg("path", { class: style, d: "M1 2h20" }));
    const value = latest[measure]?.[which];
    return html("span", {}, swatch, `${names[which]} `, html("strong", {}, value === undefined ? "–" : format(value)));
  });
  const label = `${names.join(" and ")} over the last ${minutes} min; the highest was ${format(most)}`;
  const axes = svg("path", { class: "axis", d: `M${left} ${MARGIN.top}V${bottom}H${right}` });
  render(
    parent,
    svg("svg", { class: "plot", height: HEIGHT, role: "img", "aria-label": label }, ...levels, ...times, axes, ...traces),
    html("p", { class: "bar legend" }, ...legend),
  );
}

/** @param {import("./history.js").History} history */
export function drawPlots({ samples }) {
  plot(samples, "rate", ["sent", "received"], rough);
  plot(samples, "calls", ["p50", "p99"], latency);
  plot(samples, "requests", ["p50", "p99"], latency);
}
