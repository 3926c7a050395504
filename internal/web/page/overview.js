// The standing problems, the rates of the router and of each port, and the drops by reason.

import { html, show } from "./dom.js";
import { bitRate, count, duration, packetRate } from "./format.js";
import { Meter, graph } from "./graph.js";
import { badge, note, pagedCard, table, tile } from "./parts.js";

const portsOnAPage = 12;

export function overview() {
  const meters = new Map();
  // meter gives the counter with this name a reading, and returns its meter.
  function meter(name, value, at, run) {
    if (!meters.has(name)) {
      meters.set(name, new Meter());
    }
    meters.get(name).read(value, at, run);
    return meters.get(name);
  }

  const tiles = html("div", { class: "tiles" });
  const problems = pagedCard({
    id: "problems", title: "Problems", size: 5, words: (p) => [p.name, p.text],
    draw: (page) => html("ul", {}, page.map((p) => html("li", {}, badge(p.tone, p.name), html("span", {}, p.text)))),
  });
  const ports = pagedCard({
    id: "ports", title: "Ports", size: portsOnAPage,
    words: ({ port }) => [port.name, port.state, port.addresses],
    draw: (page) => html("div", { class: "ports" }, page.map(drawPort)),
  });
  const drops = pagedCard({
    id: "drops", title: "Drops by reason", size: 50, words: (drop) => [drop.reason],
    draw: (page) => table([
      ["Reason", (drop) => html("code", {}, drop.reason)],
      ["Last two minutes", (drop) => graph({ dropped: drop.meter }, drop.at), "trend"],
      ["Now", (drop) => packetRate(drop.meter.rate), "number"],
      ["Since the start", (drop) => count(drop.total), "number"],
    ], page),
  });

  let shownPorts;
  async function refresh(ask, status) {
    problems.update({ items: standing(status), empty: status.ready ? "Nothing stands wrong." : "Not known yet." });
    const [links, counters] = await Promise.all([ask("interfaces"), ask("counters")]);
    const readPort = (name, value) => meter(name, value, links.at, status.pid);
    const readTotal = (name, value) => meter(name, value, counters.at, status.pid);

    if (links !== shownPorts) {
      shownPorts = links;
      ports.update(portList(links, readPort));
    }

    const reasons = Object.entries(counters.data.drops ?? {}).map(([reason, total]) =>
      ({ reason, total, at: counters.at, meter: readTotal(`drop ${reason}`, total) }));
    const seen = reasons.filter((drop) => drop.total > 0);
    seen.sort((a, b) => b.meter.rate - a.meter.rate || b.total - a.total);
    drops.update({ items: seen, empty: "No packet has been dropped." });

    const received = readPort("received", 8 * sum(links.data, (port) => port.rx_bytes));
    const forwarded = readTotal("forwarded", counters.data.forwarded);
    const dropped = readTotal("dropped", sum(reasons, (drop) => drop.total));
    show(tiles,
      tile("Received", bitRate(received.rate), graph({ in: received }, links.at)),
      tile("Forwarded", packetRate(forwarded.rate), graph({ out: forwarded }, counters.at)),
      tile("Dropped", packetRate(dropped.rate), graph({ dropped }, counters.at)));
  }
  return { elements: [tiles, problems.element, ports.element, drops.element], refresh };
}

const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

// standing lists what `carom status` does. The problems that count come first.
function standing(status) {
  const named = status.named_problems ?? [];
  const waiting = `A reload is undone in ${duration(status.confirm_seconds)}, unless it is confirmed.`;
  return [
    ...named.filter((p) => !p.acknowledged).map((p) => ({ ...p, tone: "bad" })),
    ...(status.confirm_seconds ? [{ name: "reload", text: waiting, tone: "warn" }] : []),
    ...(status.orders ?? []).map((text) => ({ name: "order", text, tone: "warn" })),
    ...named.filter((p) => p.acknowledged).map((p) => ({ ...p, text: `Acknowledged: ${p.text}`, tone: "quiet" })),
  ];
}

function portList(links, read) {
  const items = links.data.map((port) => {
    const bitsIn = read(`bits in ${port.name}`, 8 * port.rx_bytes);
    const bitsOut = read(`bits out ${port.name}`, 8 * port.tx_bytes);
    const packetsIn = read(`packets in ${port.name}`, port.rx_packets);
    const packetsOut = read(`packets out ${port.name}`, port.tx_packets);
    return { port, at: links.at, bitsIn, bitsOut, packetsIn, packetsOut, peak: Math.max(bitsIn.peak, bitsOut.peak) };
  });
  let summary = `${count(links.data.filter((port) => port.state === "up").length)} of ${count(items.length)} up`;
  if (items.length > portsOnAPage) {
    items.sort((a, b) => b.peak - a.peak);
    summary += ", the busiest first";
  }
  return { items, summary, empty: "There are no ports yet." };
}

function drawPort({ port, at, bitsIn, bitsOut, packetsIn, packetsOut, peak }) {
  const rates = (kind, bits, packets) =>
    html("div", { class: `rates ${kind}` },
      html("span", {}, kind), html("b", {}, bitRate(bits.rate)), html("span", {}, packetRate(packets.rate)));
  const path = port.shortcut ? "shortcut" : port.zero_copy ? "zero-copy" : port.mode;
  return html("article", { class: "port" },
    html("div", { class: "head" },
      html("h3", {}, port.name, html("small", {}, path)),
      badge(port.state === "up" && !port.error ? "good" : "bad", port.error ? "failed" : port.state)),
    note(port.addresses?.find((address) => !address.startsWith("fe80:")) ?? "no address",
      peak > 0 && html("span", {}, `peak ${bitRate(peak)}`)),
    graph({ in: bitsIn, out: bitsOut }, at),
    rates("in", bitsIn, packetsIn),
    rates("out", bitsOut, packetsOut));
}
