// Rates and percentiles, from the differences between one reading of the counters and the next.

/**
 * @typedef {import("./api.js").Histogram} Histogram
 * @typedef {import("./api.js").Stats} Stats
 * @typedef {[number, number] | null} Pair Null where there is nothing to plot.
 * @typedef {{time: number, rate: Pair, calls: Pair, requests: Pair}} Sample
 */

export const KEPT_SECONDS = 300;

/**
 * The median and the 99th percentile of what was timed between two readings, interpolated within
 * their buckets. What took longer than the last bound counts as that bound.
 * @param {Histogram[]} before
 * @param {Histogram[]} after
 * @returns {Pair}
 */
export function percentiles(before, after) {
  /** @param {(histogram: Histogram) => number} read */
  const growth = (read) => after.reduce((sum, one) => sum + read(one), 0) - before.reduce((sum, one) => sum + read(one), 0);
  const total = growth((histogram) => histogram.count);
  if (total <= 0) return null;
  /** @param {number} share */
  const percentile = (share) => {
    let [rank, lower] = [share * total, 0];
    for (const [index, { "up-to-seconds": upper }] of after[0].buckets.entries()) {
      const within = growth((histogram) => histogram.buckets[index].count);
      if (rank <= within) return lower + ((upper - lower) * rank) / within;
      [rank, lower] = [rank - within, upper];
    }
    return lower;
  };
  return [percentile(0.5), percentile(0.99)];
}

export class History {
  /** The oldest first. @type {Sample[]} */
  samples = [];
  /** @type {Stats | null} */
  #last = null;

  /** Leaves a gap in the plots, where an average over the time unseen would mislead. */
  interrupt() {
    this.#last = null;
  }

  /** @param {Stats} stats @param {number} time In seconds. */
  add(stats, time) {
    const last = this.#last;
    this.#last = stats;
    /** @type {Sample} */
    const sample = { time, rate: null, calls: null, requests: null };
    if (last) {
      const elapsed = stats["uptime-seconds"] - last["uptime-seconds"];
      const sent = stats["messages-sent"] - last["messages-sent"];
      const received = stats["messages-received"] - last["messages-received"];
      /** @param {Stats} reading */
      const requests = (reading) => reading.actions.map((action) => action.requests);
      // Otherwise the host has restarted, and its counters with it.
      if (elapsed > 0 && sent >= 0 && received >= 0) {
        sample.rate = [sent / elapsed, received / elapsed];
        sample.calls = percentiles([last.calls], [stats.calls]);
        sample.requests = percentiles(requests(last), requests(stats));
      }
    }
    this.samples = [...this.samples.filter((old) => old.time >= time - KEPT_SECONDS && old.time < time), sample];
  }
}
