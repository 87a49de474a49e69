// The points of the plotted signals, at about one for each column of pixels, in the units shown.

import { toNumber } from "./dom.js";

const BUCKETS = 900;
const LATE_ROWS_S = 5;

export class Traces {
  constructor(signals, view) {
    Object.assign(this, { signals, view, kept: new Map(), moves: 0 });
  }

  points(name) {
    return this.kept.get(name)?.points ?? [];
  }

  // The old points stay on show until those of the new view have come.
  outdate() {
    this.moves++;
  }

  // Asks for what each trace lacks. The answer goes to `take` with the same request.
  request(names) {
    const { start, end, span, now, following } = this.view;
    const nanoseconds = (seconds) => Math.round(seconds * 1e9);
    const query = new URLSearchParams({ bucket: nanoseconds(span / BUCKETS), until: nanoseconds(following ? end + 1e6 : end) });
    const continued = new Set();
    for (const name of this.kept.keys()) if (!names.includes(name)) this.kept.delete(name);
    for (const name of now ? names : []) {
      const { points = [], moves } = this.kept.get(name) ?? {};
      const newest = points.at(-1)?.time ?? start;
      const fits = moves === this.moves && points.length < 3 * BUCKETS;
      if (fits && !following && (newest > end || now > end + LATE_ROWS_S)) continue;
      if (fits) continued.add(name);
      query.append("signal", name);
      query.append("after", nanoseconds(fits ? Math.max(newest, start) : start));
    }
    return { query, continued, moves: this.moves };
  }

  take(traces, { continued, moves }) {
    for (const [name, trace] of Object.entries(traces)) {
      const { scale, offset } = this.signals.get(name).shown;
      const points = continued.has(name) ? this.points(name) : [];
      const newest = points.at(-1)?.time ?? -Infinity;
      trace.time.forEach((stamp, at) => {
        const [low, high, last] = ["low", "high", "last"].map((key) => toNumber(trace[key][at]) * scale + offset);
        if (stamp / 1e9 > newest) points.push({ time: stamp / 1e9, low, high, last, gap: trace.gap[at] });
      });
      const first = moves === this.moves ? points.findLastIndex(({ time }) => time < this.view.start) : 0;
      this.kept.set(name, { moves, points: points.slice(Math.max(first, 0)) });
    }
  }
}
