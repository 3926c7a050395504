// A balanced fabric: its guarantee, its map, and its links by load.

import { html, show } from "./dom.js";
import { bitRate, count, percent } from "./format.js";
import { FabricMap, classOf, loadClasses, shareOf } from "./map.js";
import { badge, bar, card, note, pagedCard, table, tile } from "./parts.js";

const states = {
  "balancing": "Traffic is balanced.",
  "advising": "Balancing only advises, and traffic takes shortest paths.",
  "shortest-paths": "Traffic takes shortest paths.",
  "solving": "The routers are finding new weights.",
};

export function fabric(routers, router) {
  const names = new Map(routers.map(({ id, name }) => [id, name]));
  const nameOf = (id) => names.get(id) ?? id;
  const maps = new Map();

  const [top, picture, bottom] = [html("div"), html("div"), html("div")];
  const choices = html("nav", { class: "choices", "aria-label": "Area" });
  const legend = html("ul", { class: "legend" },
    [...loadClasses].map(([kind, words]) => html("li", { class: kind }, words)));
  const head = html("div", { class: "head" }, html("h2", {}, "Measured load against the guarantee"), choices);
  const links = pagedCard({
    id: "links", title: "Links", size: 14,
    words: (link) => [nameOf(link.from), nameOf(link.to), link.from, link.to, link.interface, classOf(link)],
    draw: (page) => table([
      ["Link", (link) => `${nameOf(link.from)} → ${nameOf(link.to)}`, "name"],
      ["Measured", (link) => bitRate(link.measured), "number"],
      ["Guarantee", (link) => bitRate(link.guaranteed), "number"],
      ["Share", drawShare, "share"],
    ], page),
  });
  const below = html("div", { class: "beside", hidden: "" },
    html("section", { class: "card", id: "map" }, head, picture, legend), links.element);

  async function refresh(ask, status, argument) {
    const { data, refusal } = await ask("balance");
    const area = data?.areas.find((each) => each.area === argument) ?? data?.areas[0];
    below.hidden = !area?.links?.length;
    show(top, area ? summarise(area) : card("Fabric", note(refusal ?? "This router is in no balanced area yet.")));
    show(bottom, area && drawWarnings(area, nameOf));
    if (below.hidden) {
      return;
    }
    show(choices, data.areas.length > 1 && data.areas.map((each) =>
      html("a", { href: `#fabric/${each.area}`, "aria-current": each === area }, `Area ${each.area}`)));
    if (!maps.has(area.area)) {
      maps.set(area.area, new FabricMap());
    }
    const self = area.links.find((link) => link.interface)?.from ?? routers[router].id;
    show(picture, maps.get(area.area).draw(area.links, picture.clientWidth, nameOf, self));
    links.update({ items: area.links.toSorted((a, b) => (shareOf(b) ?? -1) - (shareOf(a) ?? -1)) });
  }
  return { elements: [top, below, bottom], refresh };
}

function drawShare(link) {
  const [kind, share] = [classOf(link), shareOf(link)];
  return share === null ? badge("quiet", loadClasses.get(kind)) : [bar(share, kind), percent(share)];
}

function summarise(area) {
  const links = area.links ?? [];
  const number = (kind) => links.filter((link) => classOf(link) === kind).length;
  const measured = links.filter((link) => link.measured != null && link.capacity > 0);
  const busiest = measured.reduce((most, link) => Math.max(most, link.measured / link.capacity), 0);
  const promise = area.state === "advising" ? `${area.scheme} would guarantee` : "Guaranteed throughput";
  return html("div", { class: "tiles" },
    tile("Scheme", area.state === "balancing" ? area.scheme : "ecmp", note(states[area.state] ?? area.state)),
    tile(promise, bitRate(area.throughput), note(`ECMP guarantees ${bitRate(area.ecmp_throughput)}.`)),
    tile("Busiest link", measured.length > 0 ? percent(busiest) : "–", note("of its capacity")),
    tile("Above their guarantee", count(number("over")),
      note(`of ${count(links.length)} links, with ${count(number("asleep"))} asleep`)));
}

// The warnings come below the map, which would otherwise move whenever one comes or goes.
function drawWarnings(area, nameOf) {
  const most = 8;
  const warnings = [area.problem, ...(area.warnings ?? [])].filter(Boolean);
  const named = (text) => text.replace(/\d+\.\d+\.\d+\.\d+/g, (id) => nameOf(id));
  return warnings.length > 0 && html("ul", { class: "card warnings" },
    warnings.slice(0, most).map((text) => html("li", {}, named(text))),
    warnings.length > most && html("li", {}, `and ${count(warnings.length - most)} more, in carom show balance`));
}
