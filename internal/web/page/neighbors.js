// The neighbours of BGP, OSPF and BFD. Those in trouble come first.

import { html } from "./dom.js";
import { count, duration } from "./format.js";
import { badge, lookupLink, pagedCard, table } from "./parts.js";

const milliseconds = (seconds) => `${Math.round(1000 * seconds)}\u00a0ms`;

const ospf = {
  list: (neighbors) => neighbors,
  // Two routers that are neither DR nor backup stay in 2-Way.
  isUp: (n) => ["Full", "2-Way"].includes(n.state) && !n.problem,
  words: (n) => [n.router_id, n.address, n.interface, n.area, n.state],
  name: (n) => lookupLink(n.router_id),
  columns: [
    ["For", (n) => duration(n.state_seconds), "number"],
    ["Interface", (n) => n.interface],
    ["Address", (n) => n.address],
    ["Area", (n) => n.area],
    ["Role", (n) => n.role],
    ["Note", (n) => n.problem || (n.restarting && "restarting"), "text"],
  ],
};

const protocols = [
  {
    id: "bgp", title: "BGP", route: "bgp",
    list: (bgp) => bgp.peers ?? [],
    trouble: (bgp) => bgp.error,
    isUp: (n) => n.state === "established",
    words: (n) => [n.address, `AS${n.as}`, n.description, n.state],
    name: (n) => [lookupLink(n.address), n.description && html("div", { class: "description" }, n.description)],
    columns: [
      ["For", (n) => n.state === "established" && duration(n.uptime_seconds), "number"],
      ["AS", (n) => n.as, "number"],
      ["Received", (n) => count(n.received), "number"],
      ["Accepted", (n) => count(n.accepted), "number"],
      ["Advertised", (n) => count(n.advertised), "number"],
      ["Flaps", (n) => count(n.flaps), "number"],
      ["Last error", (n) => n.last_error, "text"],
    ],
  },
  { ...ospf, id: "ospf", title: "OSPF", route: "ospf/neighbors" },
  { ...ospf, id: "ospf3", title: "OSPFv3", route: "ospf3/neighbors" },
  {
    id: "bfd", title: "BFD", route: "bfd",
    list: (sessions) => sessions ?? [],
    isUp: (n) => n.state === "up",
    words: (n) => [n.peer, n.interface, n.state, n.clients],
    name: (n) => lookupLink(n.peer),
    columns: [
      ["For", (n) => duration(n.state_seconds), "number"],
      ["Interface", (n) => n.interface],
      ["Used by", (n) => n.clients?.join(", ")],
      ["Interval", (n) => milliseconds(n.interval_seconds), "number"],
      ["Detection", (n) => milliseconds(n.detection_seconds), "number"],
      ["Failures", (n) => count(n.failures), "number"],
      ["Note", (n) => n.problem || n.reason, "text"],
    ],
  },
];

export function neighbors() {
  const cards = protocols.map((protocol) => {
    const state = (n) => badge(protocol.isUp(n) ? "good" : "bad", n.state);
    const columns = [["Neighbour", protocol.name, "name"], ["State", state], ...protocol.columns];
    return pagedCard({ ...protocol, size: 20, draw: (page) => table(columns, page) });
  });

  const refresh = (ask) => Promise.all(protocols.map(async (protocol, i) => {
    const { data, refusal } = await ask(protocol.route);
    const all = refusal ? [] : protocol.list(data);
    const up = all.filter(protocol.isUp);
    cards[i].update({
      items: [...all.filter((n) => !protocol.isUp(n)), ...up],
      summary: all.length > 0 && `${count(up.length)} of ${count(all.length)} up`,
      empty: refusal || protocol.trouble?.(data) || "There are no neighbours.",
    });
  }));
  return { elements: cards.map((card) => card.element), refresh };
}
