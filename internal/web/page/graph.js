// Turns counters into rates, and draws them.

import { svg } from "./dom.js";

// A graph spans this many milliseconds. Readings that are further apart than maxGap are not joined.
const span = 120_000;
const maxGap = 40_000;

// Meter remembers the recent rates of one counter.
export class Meter {
  // points has the rate between each two readings, as { from, to, rate }.
  points = [];
  // rate is null until there are two readings.
  rate = null;
  #last = null;

  // read takes the counter's value at a time. The counts of different runs of the router are not compared.
  read(value, at, run) {
    const last = this.#last;
    if (last?.at === at) {
      return;
    }
    this.#last = { value, at, run };
    this.rate = null;
    this.points = this.points.filter((point) => point.to > at - span && point.to < at);
    if (last?.run === run && value >= last.value && at > last.at && at - last.at <= maxGap) {
      this.rate = (1000 * (value - last.value)) / (at - last.at);
      this.points.push({ from: last.at, to: at, rate: this.rate });
    }
  }

  get peak() {
    return Math.max(0, ...this.points.map((point) => point.rate));
  }
}

// graph draws meters on one scale, up to the time now. lines maps each one's class to it.
export function graph(lines, now) {
  const top = 1.1 * Math.max(1, ...Object.values(lines).map((meter) => meter.peak));
  const place = (at, rate) => `${(100 - (100 * (now - at)) / span).toFixed(1)},${(100 - (100 * rate) / top).toFixed(1)}`;
  const drawn = Object.entries(lines).map(([kind, meter]) => {
    let [line, area] = ["", ""];
    for (const run of unbroken(meter.points)) {
      const path = [place(run[0].from, run[0].rate), ...run.map((point) => place(point.to, point.rate))].join(" ");
      line += `M${path}`;
      area += `M${place(run[0].from, 0)} ${path} ${place(run.at(-1).to, 0)}Z`;
    }
    return svg("g", { class: kind }, svg("path", { class: "area", d: area }), svg("path", { class: "line", d: line }));
  });
  return svg("svg", { class: "graph", viewBox: "0 0 100 101", preserveAspectRatio: "none", "aria-hidden": true }, drawn);
}

// unbroken splits points where the router was not asked, or did not answer.
function unbroken(points) {
  const runs = [];
  points.forEach((point, i) => {
    if (points[i - 1]?.to !== point.from) {
      runs.push([]);
    }
    runs.at(-1).push(point);
  });
  return runs;
}
