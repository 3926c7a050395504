// Draws a fabric. Each cable has two halves, and each half shows the traffic that leaves the router at its end.

import { svg } from "./dom.js";
import { bitRate, naturally } from "./format.js";
import { layout } from "./layout.js";

// A load counts as above its guarantee from this share on, which allows for the error of measuring.
const above = 1.05;

// The classes of links, with their words for the legend.
export const loadClasses = new Map([
  ["idle", "idle"], ["light", "under half"], ["busy", "up to the guarantee"], ["over", "above it"],
  ["asleep", "asleep"], ["unknown", "not known"],
]);

// shareOf returns a link's load as a share of its guarantee, or null.
// A link that should carry nothing still carries OSPF, so a hundredth of its capacity is always allowed.
export function shareOf(link) {
  if (link.asleep || link.measured == null || link.guaranteed == null) {
    return null;
  }
  return link.measured / (Math.max(link.guaranteed, link.capacity / 100) || 1);
}

export function classOf(link) {
  const share = shareOf(link);
  if (share === null) {
    return link.asleep ? "asleep" : "unknown";
  }
  return share > above ? "over" : share >= 0.5 ? "busy" : share >= 0.01 ? "light" : "idle";
}

// FabricMap keeps the routers in their places while links fail or sleep.
export class FabricMap {
  #places = new Map();
  #joined = new Set();

  draw(links, width, nameOf, self) {
    const bundles = Map.groupBy(links, (link) => [link.from, link.to].sort().join(">"));
    if ([...bundles.keys()].some((key) => !this.#joined.has(key))) {
      const names = [...new Set(links.flatMap((link) => [link.from, link.to]))].sort(naturally);
      this.#places = layout(names, links.map((link) => [link.from, link.to]));
      this.#joined = new Set(bundles.keys());
    }
    const height = Math.round(Math.min(Math.max(0.72 * width, 340), 560));
    // room is roughly the distance between routers.
    const room = Math.sqrt((width * height) / this.#places.size);
    const radius = Math.min(Math.max(room / 12, 3), 13);
    const [marginX, marginY] = [48, 38];
    const at = (name) => {
      const { x, y } = this.#places.get(name);
      return { x: marginX + x * (width - 2 * marginX), y: marginY + y * (height - 2 * marginY) };
    };
    const halves = [...bundles.values()].flatMap((bundle) => drawBundle(bundle, at, radius, nameOf));
    const routers = [...this.#places.keys()].map((name) => {
      const { x, y } = at(name);
      const kind = name === self ? "self" : name.startsWith("segment") ? "segment" : "";
      const labelY = y < height / 2 ? y - radius - 7 : y + radius + 16;
      return svg("g", { class: `router ${kind}` },
        svg("title", {}, nameOf(name) === name ? name : `${nameOf(name)}, ${name}`),
        svg("circle", { cx: x, cy: y, r: radius }),
        room > 70 && svg("text", { x, y: labelY }, nameOf(name)));
    });
    const attributes = { class: "map", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The fabric" };
    return svg("svg", attributes, svg("g", { "stroke-width": Math.max(radius / 2.4, 1.2) }, halves), routers);
  }
}

// drawBundle draws the links between two routers. Parallel cables bend apart.
function drawBundle(bundle, at, radius, nameOf) {
  const directions = [...Map.groupBy(bundle, (link) => link.from).values()];
  const cables = Math.max(...directions.map((links) => links.length));
  return directions.flatMap((links) => {
    links.sort((a, b) => naturally(a.address, b.address));
    return links.map((link, i) => {
      const side = link.from < link.to ? 1 : -1;
      const bend = side * (i - (cables - 1) / 2) * radius * Math.min(1.4, 6 / cables);
      return drawHalf(link, at(link.from), at(link.to), bend, radius, nameOf);
    });
  });
}

function drawHalf(link, from, to, bend, radius, nameOf) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const length = Math.hypot(dx, dy) || 1;
  // place gives the point so far along the cable, and so far beside it.
  const place = (along, beside) =>
    [from.x + (along * dx - beside * dy) / length, from.y + (along * dy + beside * dx) / length]
      .map((value) => value.toFixed(1));
  const [middle, head] = [length / 2, 0.8 * radius];
  const neck = middle - head;
  const load = link.asleep ? "asleep" : `${bitRate(link.measured)} of ${bitRate(link.guaranteed)} guaranteed`;
  const [x, y] = place(middle, bend);
  return svg("g", { class: `link ${classOf(link)}` },
    svg("title", {}, `${nameOf(link.from)} → ${nameOf(link.to)}: ${load}`),
    svg("path", { class: "line", d: `M${place(0, 0)} Q${place(middle / 2, bend)} ${place(neck, bend)}` }),
    link.asleep
      ? svg("text", { x, y }, "zz")
      : svg("path", { d: `M${place(neck, bend - head / 1.7)} ${x},${y} ${place(neck, bend + head / 1.7)}Z` }));
}
