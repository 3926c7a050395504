// The pieces that several views are made of.

import { html, show, svg } from "./dom.js";
import { count } from "./format.js";

// A tone is "good", "warn", "bad" or "quiet".
export const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);

export const note = (...text) => html("p", { class: "note" }, text);

export const tile = (label, value, ...more) =>
  html("div", { class: "tile" }, html("span", {}, label), html("strong", {}, value), more);

export const card = (title, ...children) => html("section", { class: "card" }, html("h2", {}, title), children);

// bar draws a share from 0 to 1.
export const bar = (share, kind = "") =>
  svg("svg", { class: `bar ${kind}`, "aria-hidden": true },
    svg("rect", { width: `${(100 * Math.min(share, 1)).toFixed(1)}%`, height: "100%" }));

// lookupLink makes an address or a prefix a link to its route. Other text stays as it is.
export function lookupLink(text) {
  const address = /^(\d+\.\d+\.\d+\.\d+|[\da-f]*:[\da-f:]+)(\/\d+)?$/.exec(text)?.[1];
  const isMAC = /^([\da-f]{2}:){5}[\da-f]{2}$/.test(text);
  return address && !isMAC ? html("a", { href: `#lookup/${address}` }, text) : text;
}

// table takes columns of the form [heading, cell of an item, class].
export function table(columns, items) {
  const headings = columns.map(([heading, , kind = ""]) => html("th", { class: kind }, heading));
  const row = (item) =>
    html("tr", {}, columns.map(([heading, cell, kind = ""]) =>
      html("td", { class: kind, "data-label": heading }, cell(item))));
  return html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, items.map(row)));
}

// pagedCard shows a list of any length, a page at a time, with a box to search it.
// words gives an item's text for the search, and draw makes the elements of one page.
export function pagedCard({ id, title, size, words, draw }) {
  const search = html("input", { type: "search", placeholder: "Search", "aria-label": `Search ${title}` });
  const back = html("button", { "aria-label": "Previous page" }, "‹");
  const next = html("button", { "aria-label": "Next page" }, "›");
  const [summary, range, body] = [html("small"), html("span"), html("div")];
  const controls = html("div", { class: "controls", hidden: "" }, search, range, back, next);
  let state = { items: [], empty: "" };
  let page = 0;

  function redraw() {
    const wanted = search.value.trim().toLowerCase();
    const has = (item) => words(item).join(" ").toLowerCase().includes(wanted);
    const found = wanted ? state.items.filter(has) : state.items;
    const lastPage = Math.max(Math.ceil(found.length / size) - 1, 0);
    page = Math.min(page, lastPage);
    const shown = found.slice(page * size, (page + 1) * size);
    controls.hidden = state.items.length <= size && !wanted;
    back.disabled = page === 0;
    next.disabled = page === lastPage;
    show(summary, state.summary);
    show(range, shown.length > 0 && `${page * size + 1}–${page * size + shown.length} of ${count(found.length)}`);
    show(body, shown.length > 0 ? draw(shown) : note(state.items.length > 0 ? "Nothing matches." : state.empty));
  }
  function turnTo(number) {
    page = number;
    redraw();
  }
  search.oninput = () => turnTo(0);
  back.onclick = () => turnTo(page - 1);
  next.onclick = () => turnTo(page + 1);

  const head = html("div", { class: "head" }, html("h2", {}, title, summary), controls);
  return {
    element: html("section", { class: "card", id }, head, body),
    // update takes the items, a summary for the heading, and what to say if the list is empty.
    update(newState) {
      state = newState;
      redraw();
    },
  };
}
