// Who sends what. Asking keeps the router sampling, so only this view asks.

import { html, show } from "./dom.js";
import { bitRate, count, packetRate, percent } from "./format.js";
import { badge, bar, lookupLink, note, table } from "./parts.js";

const groupings = new Map([
  ["source", "Source"], ["destination", "Destination"], ["prefix", "Prefix"],
  ["port", "Port"], ["interface", "Interface"], ["mac", "MAC address"],
]);

export function talkers() {
  const [choices, body] = [html("nav", { class: "choices", "aria-label": "Group by" }), html("div")];
  let shownBy;

  async function refresh(ask, status, argument) {
    const by = groupings.has(argument) ? argument : "source";
    if (by !== shownBy) {
      shownBy = by;
      show(choices, [...groupings].map(([key, title]) =>
        html("a", { href: `#talkers/${key}`, "aria-current": key === by }, title)));
      show(body, note("Sampling. The first figures take three seconds."));
    }
    const { data, refusal } = await ask("talkers", { by, limit: 25 });
    show(body, data ? draw(data) : note(refusal));
  }
  const head = html("div", { class: "head" }, html("h2", {}, "Talkers"), choices);
  return { elements: [html("section", { class: "card", id: "talkers" }, head, body)], refresh };
}

function draw(all) {
  const seconds = Math.round(all.seconds);
  if (!all.talkers?.length) {
    return note(`No packet was sampled in the last ${seconds} s.`);
  }
  const share = (talker) => talker.bits_per_second / all.bits_per_second;
  const dropped = (talker) => percent(talker.dropped_per_second / talker.packets_per_second);
  return [
    table([
      [groupings.get(all.by), (talker) => lookupLink(talker.name), "name"],
      ["Share", (talker) => [bar(share(talker)), percent(share(talker))], "share"],
      ["Bits", (talker) => bitRate(talker.bits_per_second), "number"],
      ["Packets", (talker) => packetRate(talker.packets_per_second), "number"],
      ["Dropped", (talker) => (talker.dropped_per_second > 0 ? badge("bad", dropped(talker)) : "0%"), "number"],
      [all.by === "destination" ? "Mostly from" : "Mostly to",
        (talker) => [lookupLink(talker.other), " ", talker.others > 1 && html("small", {}, `of ${count(talker.others)}`)]],
    ], all.talkers),
    note(`All traffic is ${bitRate(all.bits_per_second)} and ${packetRate(all.packets_per_second)}. `,
      `The figures are estimates from ${count(all.samples)} samples in ${seconds} s.`),
  ];
}
