// Asks the monitor for news and shows it, over and over. The next request waits for the last
// drawing, so a slow or hidden page asks less and nothing piles up on either side.

import { connectActions, enableActions } from "./actions.js";
import { NoAnswer, read } from "./api.js";
import { connectChoices, showChoices } from "./choices.js";
import { Connection } from "./connection.js";
import { digest, presentFirst } from "./digest.js";
import { byId } from "./dom.js";
import { loadPlotly } from "./figure.js";
import { showIncidents } from "./incidents.js";
import { nodeInBox, showInspector } from "./inspector.js";
import { buildLinkForms, showLinkModels } from "./links.js";
import { Network } from "./network.js";
import { introduce, showOverview } from "./overview.js";
import { drawSeries } from "./plots.js";
import { Series } from "./series.js";
import { drawTiming } from "./timing.js";
import { View } from "./view.js";

const REST = 400; // ms between two refreshes, at least
const RETRY = 1000;
const WATCH = 500; // ms between two looks at how fresh the page is
const AFTER_END = 5000; // a deployment may start another run
const SLOWEST = 5000; // a refresh that takes longer leaves the page stale
const LONGEST_REST = 1200; // the server outlives a run by a little more than this

const connection = new Connection();
const series = new Series();
let run, view, choice, network, state, plotly;
let interrupted = true;
let hurried = false;
let drawn = false;
let wake = () => {};

function choose(change) {
  view.pick(change);
  if ("node" in change || "link" in change) byId("node-number").value = choice.node;
  showConnection();
  show();
  plot();
  hurry();
}

function hurry() {
  hurried = true;
  wake();
}

function begin(description) {
  run = description;
  view = new View(run);
  choice = view.choice;
  introduce(run);
  network = new Network(run, choose);
  buildLinkForms(run);
  keepFields();
  connectActions(run, choice);
  connectChoices(run, choice, choose);
  const field = Object.assign(byId("node-number"), { max: run.p, value: choice.node });
  field.addEventListener("input", () => choose(nodeInBox() ? { node: nodeInBox() } : {}));
  byId("back").addEventListener("click", () => choose({ link: null }));
  // Once the user is at a node's buttons, no incident may put another node under them.
  byId("node-panel").addEventListener("focusin", () => {
    view.pick({ node: choice.node, reading: choice.reading });
  });
  window.addEventListener("pagehide", () => state && view.pick({ scroll: scrollY }));
}

/** What is typed or selected in the forms survives a reload too. */
function keepFields() {
  for (const field of document.querySelectorAll("form [name]")) {
    const key = `${field.form.id} ${field.name}`;
    field.value = choice.fields[key] ?? field.value;
    field.addEventListener("input", () => {
      view.pick({ fields: { ...choice.fields, [key]: field.value } });
    });
  }
}

/** Open the plots on what is at fault, unless the user has chosen. */
function follow(status) {
  const before = choice.node;
  view.follow(
    presentFirst(status.incidents),
    Boolean(state) && byId("inspector").matches(":hover"),
  );
  if (choice.node !== before) byId("node-number").value = choice.node;
}

function show() {
  if (!state) return;
  document.querySelector("main").hidden = false;
  showOverview(run, state);
  showIncidents(run, state, choice, choose);
  showLinkModels(state, choice);
  network.update(state, choice);
  showInspector(run, state, choice, choose);
  showChoices(run, choice, choose);
}

function plot() {
  if (!window.Plotly || !series.data || !state) return;
  drawSeries(run, state, series.data, choice);
  drawTiming(run, state, choose);
  if (!drawn && choice.scroll) scrollTo(0, choice.scroll); // only now has the page its height
  drawn = true;
}

function showConnection() {
  const reachable = connection.show();
  if (run) enableActions(run, reachable);
}

/** Returns false if the monitor did not answer. */
async function refresh(pace) {
  try {
    if (interrupted) {
      const description = await read("run");
      if (!run) begin(description);
      else if (description.id !== run.id) location.reload();
    }
    const status = await read("status", { node: choice.node });
    follow(status);
    await series.update(status, choice);
    state = digest(run, status);
    connection.heard(status, pace / 1000);
    plotly ??= loadPlotly().then(plot, () => (plotly = null));
    showConnection();
    show();
    plot();
    return true;
  } catch (error) {
    if (!(error instanceof NoAnswer)) console.error(error);
    return false;
  }
}

async function refreshForever() {
  let took = 0;
  for (;;) {
    const began = performance.now();
    hurried = false;
    if (!document.hidden) {
      interrupted = !(await refresh(took));
      took = interrupted ? 0 : Math.min(performance.now() - began, SLOWEST);
    }
    const usual = Math.min(LONGEST_REST, Math.max(REST, 3 * took));
    const rest = state?.ended ? AFTER_END : interrupted ? RETRY : usual;
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, hurried ? 0 : rest);
    });
  }
}

document.addEventListener("visibilitychange", hurry);
window.addEventListener("resize", plot);
setInterval(() => {
  connection.look(WATCH / 1000);
  if (!document.hidden) showConnection();
}, WATCH);
refreshForever();
