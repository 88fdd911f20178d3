// The plots over time, the controls that choose what they show, and the plot of link latency.

import { byId, duration, html, render, setText } from "./dom.js";
import { INK, PALETTE, QUIET, curve, draw, eventLabels, eventLines, logAxis } from "./figure.js";

const WINDOWS = [100, 250, 500, 1000, 2000];
const MOST_SHADES = 60;
const LINK_WIDTH = 17; // px

export function connectPlotControls(run, choice, choose) {
  const [windows, adder] = [byId("window"), byId("add-state")];
  windows.append(...WINDOWS.map((ticks) => new Option(`last ${ticks} ticks`, ticks)));
  windows.value = choice.window;
  windows.addEventListener("change", () => choose({ window: Number(windows.value) }));
  adder.append(new Option("add…", ""));
  for (let state = 1; state <= run.n; state++) adder.append(new Option(`x${state}`, state));
  adder.addEventListener("change", () => {
    const states = [...new Set([...choice.states, Number(adder.value)])];
    adder.value = "";
    choose({ states: states.slice(-PALETTE.length) });
  });
}

export function showStates({ states }, choose) {
  render(byId("states"), states, () =>
    states.map((state, k) => {
      const onclick = () => choose({ states: states.filter((other) => other !== state) });
      const removable = states.length > 1;
      const attributes = removable ? { onclick, title: `Remove x${state}` } : {};
      const chip = html("button", attributes, `x${state}${removable ? " ×" : ""}`);
      chip.style.borderBottomColor = PALETTE[k];
      return chip;
    }),
  );
}

export function drawSeries(run, state, data, window) {
  const last = Math.max(data.stop, Math.min(window, run.ticks ?? window));
  const range = [Math.max(0, last - window), last];
  const events = state.events.filter(({ at }) => at >= range[0] && at <= range[1]);
  const common = () => ({
    xaxis: { range: [...range], title: { text: "tick", standoff: 4 } },
    shapes: eventLines(events),
  });
  const small = () => ({
    ...common(),
    xaxis: { range: [...range], nticks: 4 },
    showlegend: false,
    margin: { l: 40, t: 6, b: 18 },
  });
  drawError(run, data, common(), events);
  draw("states", stateCurves(run, data), common());
  const readings = data.y.map((y, k) => {
    const name = `y${run.sensors[data.node - 1][k]}`;
    return curve(data, y, name, { color: PALETTE[k % PALETTE.length], width: 1.3 });
  });
  draw("measurement", readings, { ...small(), yaxis: { nticks: 4 } });
  const layout = { ...small(), yaxis: logAxis([...data.residual, 0.1, 2], 3) };
  layout.shapes.push(level(1));
  draw("residual", [curve(data, data.residual, "residual", { color: INK, width: 1.3 })], layout);
}

function level(y) {
  const line = { color: "#c62828", width: 1, dash: "dash" };
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line };
}

function drawError(run, data, layout, events) {
  const [name, errors] = run.truth ? ["error", data.error] : ["disagreement", data.disagreement];
  const yaxis = logAxis([...errors, ...data.bound]);
  yaxis.range[1] += 0.15 * (yaxis.range[1] - yaxis.range[0]); // room for the events' names
  const floor = 10 ** yaxis.range[0]; // where a log axis can show an exact zero
  const lifted = errors.map((error) => (error === 0 ? floor : error));
  const shade = "rgba(255, 194, 51, 0.22)";
  const traces = [
    curve(data, lifted, `largest ${name}`, { color: PALETTE[0], width: 1.6 }),
    curve(data, data.bound, "largest bound", { color: INK, width: 1.4, dash: "5px,2px" }),
    curve(data, [null], "not all tracking", { color: shade, width: 12 }),
  ];
  const box = { type: "rect", yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 } };
  for (const [x0, x1] of interruptions(data))
    layout.shapes.push({ ...box, x0, x1, fillcolor: shade });
  const annotations = eventLabels(events, layout.xaxis.range, byId("plot-error").clientWidth - 54);
  draw("error", traces, { ...layout, yaxis, annotations });
}

/** The stretches in which a node that reports is not tracking; close ones count as one. */
function interruptions({ start, tracking, reporting }) {
  const [spans, gap] = [[], tracking.length / MOST_SHADES / 2];
  tracking.forEach((count, k) => {
    if (count === reporting[k]) return;
    if (spans.length && start + k - spans.at(-1)[1] <= gap) spans.at(-1)[1] = start + k + 1;
    else spans.push([start + k, start + k + 1]);
  });
  return spans;
}

function stateCurves(run, data) {
  return data.states.flatMap((state, k) => {
    const color = PALETTE[k];
    const unlisted = { showlegend: false };
    const extreme = (y) => curve(data, y, "", { color, width: 1, dash: "dot" }, unlisted);
    const pale = { ...unlisted, opacity: 0.25 };
    const curves = [
      curve(data, data.x[k], `x${state}`, { color, width: 6 }, pale),
      { ...extreme(data.lowest[k]), hoverinfo: "skip" },
      { ...extreme(data.highest[k]), hoverinfo: "skip" },
      curve(
        data,
        data.estimate[k],
        `x${state} at node ${data.node}`,
        { color, width: 1.4 },
        unlisted,
      ),
    ];
    const key = [
      curve(data, [null], "truth", { color: QUIET, width: 6 }, { opacity: 0.3 }),
      curve(data, [null], `node ${data.node}`, { color: QUIET, width: 1.4 }),
      curve(data, [null], "range of all", { color: QUIET, width: 1, dash: "dot" }),
    ];
    return [...curves, ...(k ? [] : key.slice(run.truth ? 0 : 1))];
  });
}

export function drawTiming(run, { links }, choose) {
  const room = Math.floor((byId("plot-timing").clientWidth - 60) / LINK_WIDTH);
  const shown = links
    .toSorted((a, b) => (b.latency.p99 ?? 0) - (a.latency.p99 ?? 0))
    .slice(0, room)
    .sort((a, b) => a.from - b.from || a.to - b.to);
  const which =
    shown.length < links.length ? `The slowest ${shown.length} of ${links.length}` : "All";
  setText(byId("timing-note"), `${which} directions, over the last 3 s`);
  const x = shown.map((link) => `${link.from}→${link.to}`);
  const values = (rank) => shown.map(({ latency }) => latency[rank] && 1000 * latency[rank]);
  const points = (rank, marker) => ({
    type: "scatter",
    mode: "markers",
    x,
    y: values(rank),
    name: rank,
    marker,
  });
  const tick = {
    type: "scatter",
    mode: "lines",
    x,
    y: x.map(() => 1000 * run.dt),
    hoverinfo: "skip",
  };
  const traces = [
    points("p50", { color: PALETTE[0], size: 7 }),
    points("p99", { color: PALETTE[1], size: 8, symbol: "triangle-up" }),
    { ...tick, name: `one tick, ${duration(run.dt)}`, line: level(0).line },
  ];
  const known = byId("plot-timing").firstChild;
  const figure = draw("timing", traces, {
    margin: { b: 56 },
    xaxis: { type: "category", tickangle: -90, dtick: 1, range: [-0.5, x.length - 0.5] },
    yaxis: {
      ...logAxis(traces.flatMap((trace) => trace.y)),
      tickformat: "~r",
      title: { text: "ms" },
    },
  });
  if (figure && !known) {
    figure.on("plotly_click", ({ points: [point] }) => {
      choose({
        link: point.x
          .split("→")
          .map(Number)
          .sort((a, b) => a - b),
      });
      byId("inspector").scrollIntoView({ block: "nearest" });
    });
  }
}
