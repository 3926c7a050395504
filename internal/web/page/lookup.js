// Explains the route to an address.

import { html, show } from "./dom.js";
import { count, duration } from "./format.js";
import { badge, card, note, pagedCard, table } from "./parts.js";

const outcomes = {
  forward: ["good", "forwarded"],
  blackhole: ["bad", "dropped silently"],
  unreachable: ["bad", "dropped, and the sender is told that it is unreachable"],
  prohibit: ["bad", "dropped, and the sender is told that it is prohibited"],
  discover: ["warn", "held while AODV looks for a route"],
  unresolved: ["bad", "dropped, because no next hop can be reached"],
};

export function lookup() {
  const input = html("input", {
    name: "address", "aria-label": "Address", placeholder: "An IPv4 or IPv6 address",
    autocapitalize: "off", autocomplete: "off", spellcheck: false,
  });
  const form = html("form", {}, input, html("button", {}, "Look up"));
  form.onsubmit = (event) => {
    event.preventDefault();
    location.hash = `lookup/${encodeURIComponent(input.value.trim()).replaceAll("%3A", ":")}`;
  };
  const result = html("div", { id: "route" });
  const paths = pagedCard({
    id: "paths", title: "BGP paths", size: 10, words: (path) => [path.neighbor, path.as_path, path.communities],
    draw: (page) => table(pathColumns, page),
  });
  paths.element.hidden = true;
  let shownAddress = "";

  async function refresh(ask, status, argument) {
    // Unlike decodeURIComponent, this takes a broken escape as it is.
    const address = new URLSearchParams(`address=${argument}`).get("address");
    if (address !== shownAddress) {
      input.value = shownAddress = address;
    }
    const { data, refusal } = address ? await ask("lookup", { address }) : {};
    const prefix = data?.candidates?.find((candidate) => /bgp/.test(candidate.source))?.prefix;
    const items = (prefix && (await ask("bgp/route", { prefix })).data?.paths) || [];
    show(result, data && explain(data), refusal && card("No answer", html("p", {}, refusal)));
    paths.update({ items, summary: prefix });
    paths.element.hidden = items.length === 0;
  }
  return { elements: [card("Where does a packet go?", form), result, paths.element], refresh };
}

const nextHop = (hop) => (hop.address ? `${hop.address} on ${hop.interface}` : `directly on ${hop.interface}`);

function explain({ address, route, candidates }) {
  const [tone, outcome] = route ? (outcomes[route.action] ?? ["quiet", route.action]) : ["bad", "dropped"];
  const step = (label, ...value) => html("li", {}, html("span", {}, label), " ", value);
  const hops = route?.next_hops ?? [];
  const weight = (hop) => hops.length > 1 && html("small", {}, `weight ${hop.weight}`);
  return [
    card("The route", html("ol", { class: "steps" },
      step("A packet to", html("b", {}, address)),
      route
        ? step("matches", html("b", {}, route.prefix), `from ${route.source}, at distance ${route.distance}`)
        : step("matches", html("b", {}, "no route")),
      step("and is", badge(tone, outcome), hops.map((hop) => html("b", {}, nextHop(hop), weight(hop)))))),
    candidates?.length > 0 && card("The candidates", table(candidateColumns, candidates),
      note("The longest prefix that has a usable route wins. Among its routes, the lowest distance does.")),
  ];
}

function gateway(g) {
  const given = g.address ?? g.interface;
  const through = g.through && ` by ${g.through} (${g.source})`;
  const resolved = g.problem ? `: ${g.problem}` : ` → ${(g.next_hops ?? []).map(nextHop).join(", ")}`;
  return html("div", {}, given, through, resolved, g.backup && html("small", {}, "backup"));
}

const candidateColumns = [
  ["Prefix", (c) => c.prefix, "name"],
  ["Used", (c) => (c.selected ? badge("good", "selected") : badge("quiet", "no"))],
  ["Source", (c) => c.source],
  ["Distance", (c) => c.distance, "number"],
  ["Action", (c) => c.action],
  ["Gateways", (c) => c.gateways?.map(gateway), "text"],
];

const pathColumns = [
  ["From", (p) => [p.neighbor ?? "this router", " ", p.best && badge("good", "best")], "name"],
  ["AS path", (p) => p.as_path, "text"],
  ["Local pref.", (p) => count(p.local_pref), "number"],
  ["MED", (p) => count(p.med), "number"],
  ["Communities", (p) => p.communities?.join(" "), "text"],
  ["Age", (p) => duration(p.age_seconds), "number"],
  ["Why", (p) => p.reason, "text"],
];
