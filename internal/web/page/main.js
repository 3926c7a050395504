// Shows the view that the address names, and keeps it fresh while the page is visible.
//
// A view is a function that takes the lab's routers, and returns its elements and a refresh function.
// refresh is given ask, the router's status, and what follows the view's name in the address.

import { html, show } from "./dom.js";
import { fabric } from "./fabric.js";
import { count, duration } from "./format.js";
import { lookup } from "./lookup.js";
import { neighbors } from "./neighbors.js";
import { overview } from "./overview.js";
import { badge } from "./parts.js";
import { talkers } from "./talkers.js";

const views = new Map([
  ["overview", ["Overview", overview]],
  ["talkers", ["Talkers", talkers]],
  ["neighbours", ["Neighbours", neighbors]],
  ["lookup", ["Look up", lookup]],
  ["fabric", ["Fabric", fabric]],
]);

// These are in milliseconds.
const pause = 2000;
const patience = 10_000;

const byID = (id) => document.getElementById(id);
const router = Number(new URLSearchParams(location.search).get("router")) || 0;
const opened = new Map();
const answers = new Map();
let routers, version, awaySince, timer;
let round = new AbortController();

// ask returns { data, at } or, if the router refuses, { refusal }. It throws if there is no answer.
async function ask(signal, route, parameters = {}) {
  const address = `v1/${route}?${new URLSearchParams({ ...parameters, router })}`;
  const kept = answers.get(route)?.address === address ? answers.get(route) : null;
  const headers = kept ? { "If-None-Match": kept.tag } : {};
  const response = await fetch(address, { signal, headers, cache: "no-store" });
  if (response.status === 304) {
    return kept;
  }
  const data = await response.json();
  if (response.status >= 500) {
    throw new Error(data.error);
  }
  if (!response.ok) {
    return { refusal: data.error };
  }
  const tag = response.headers.get("ETag");
  answers.set(route, { address, tag, data, at: Number(tag.replace(/\D/g, "")) });
  return answers.get(route);
}

function showRouters() {
  document.title = `${routers[router]?.name ?? ""} · Carom`;
  if (routers.length === 1) {
    show(byID("router"), routers[0].name);
    return;
  }
  const choice = html("select", { "aria-label": "Router" }, routers.map((each) => html("option", {}, each.name)));
  choice.selectedIndex = router;
  choice.onchange = () => (location.search = `router=${choice.selectedIndex}`);
  byID("router").replaceChildren(choice);
}

function showStatus(status) {
  const problems = status.problems.length;
  const warning = badge("bad", `${count(problems)} ${problems === 1 ? "problem" : "problems"}`);
  show(byID("state"),
    html("span", { class: "detail" }, `${status.version}, up ${duration(status.uptime_seconds)}`),
    problems > 0 && html("a", { href: "#overview" }, warning),
    badge(status.ready ? "good" : "warn", status.state));
}

function showAway(isAway) {
  awaySince = isAway ? (awaySince ?? new Date()) : null;
  document.body.classList.toggle("away", isAway);
  byID("away").hidden = !isAway;
  if (isAway) {
    show(byID("state"), badge("bad", "no answer"));
    show(byID("away"), `The router has not answered since ${awaySince.toLocaleTimeString()}. `,
      "What you see is from before. The page keeps trying.");
  }
}

// open puts a view on the page. A view that was open before keeps its graphs and its searches.
function open(name) {
  if (!opened.has(name)) {
    const view = views.get(name)[1](routers, router);
    opened.set(name, { root: html("div", { class: name }, view.elements), refresh: view.refresh });
  }
  const view = opened.get(name);
  if (!view.root.isConnected) {
    byID("view").replaceChildren(view.root);
  }
  show(byID("views"), [...views].map(([each, [title]]) =>
    html("a", { href: `#${each}`, "aria-current": each === name }, title)));
  return view;
}

async function refresh(signal) {
  if (!routers) {
    routers = await (await fetch("routers", { signal })).json();
    showRouters();
  }
  const [name, ...argument] = location.hash.slice(1).split("/");
  const view = open(views.has(name) ? name : "overview");
  const { data: status } = await ask(signal, "status");
  // An upgraded router has its own page.
  version ??= status.version;
  if (status.version !== version) {
    location.reload();
  }
  showStatus(status);
  await view.refresh((route, parameters) => ask(signal, route, parameters), status, argument.join("/"));
}

// startRound ends the round that may be running, refreshes the view, and plans the next round.
async function startRound() {
  clearTimeout(timer);
  round.abort();
  if (document.hidden) {
    return;
  }
  round = new AbortController();
  const { signal } = round;
  try {
    await refresh(AbortSignal.any([signal, AbortSignal.timeout(patience)]));
    showAway(false);
  } catch (error) {
    if (!signal.aborted) {
      console.warn(error);
      showAway(true);
    }
  }
  if (!signal.aborted) {
    timer = setTimeout(startRound, pause);
  }
}

addEventListener("hashchange", startRound);
document.addEventListener("visibilitychange", startRound);
startRound();
