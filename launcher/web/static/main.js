// Asks the monitor for news and shows it, over and over. The next request waits for the last
// drawing, so a slow or hidden page asks less and nothing piles up on either side.

import { connectActions, enableActions } from "./actions.js";
import { NoAnswer, read } from "./api.js";
import { Connection } from "./connection.js";
import { digest } from "./digest.js";
import { byId } from "./dom.js";
import { loadPlotly } from "./figure.js";
import { nodeInBox, showInspector } from "./inspector.js";
import { Network } from "./network.js";
import { introduce, showOverview } from "./overview.js";
import { connectPlotControls, drawSeries, drawTiming, showChoices } from "./plots.js";
import { Series } from "./series.js";

const REST = 400; // ms between two refreshes, at least
const RETRY = 1000;
const AFTER_END = 5000; // a deployment may start another run
const SLOWEST = 5000; // a refresh that takes longer leaves the page stale
const LONGEST_REST = 1200; // the server outlives a run by a little more than this

const choice = { node: 1, link: null, states: [1], applied: [], inputs: [], window: 500 };
const connection = new Connection();
const series = new Series();
let run, network, state, plotly;
let interrupted = true;
let hurried = false;
let wake = () => {};

function choose(change) {
  Object.assign(choice, "node" in change ? { link: null } : {}, change);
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
  if (run.n > 1) choice.states.push(2);
  choice.applied = [1, 2, 3].slice(0, run.inputs);
  choice.inputs = [1, 2, 3].slice(0, run.unknown_inputs);
  introduce(run);
  network = new Network(run, choose);
  connectActions(run, choice);
  connectPlotControls(run, choice, choose);
  const field = Object.assign(byId("node-number"), { max: run.p, value: choice.node });
  field.addEventListener("input", () => choose(nodeInBox() ? { node: nodeInBox() } : {}));
  byId("back").addEventListener("click", () => choose({ link: null }));
}

function show() {
  if (!state) return;
  document.querySelector("main").hidden = false;
  showOverview(run, state);
  network.update(state, choice);
  showInspector(run, state, choice, choose);
  showChoices(choice, choose);
}

function plot() {
  if (!window.Plotly || !series.data) return;
  drawSeries(run, state, series.data, choice.window);
  drawTiming(run, state, choose);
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
    await series.update(status, choice);
    state = digest(status);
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
setInterval(() => document.hidden || showConnection(), 500);
refreshForever();
