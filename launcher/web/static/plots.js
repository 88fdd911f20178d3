// The plots over time, the controls that choose what they show, and the plot of link latency.

import { outlines, scale } from "./band.js";
import { byId, duration, html, render, setText } from "./dom.js";
import { INK, PALETTE, QUIET, curve, draw, eventLabels, eventLines, logAxis } from "./figure.js";

const WINDOWS = [100, 250, 500, 1000, 2000];
const LETTERS = { states: "x", applied: "u", inputs: "d" };
const MOST_SHADES = 60;
const LINK_WIDTH = 17; // px

export function connectPlotControls(run, choice, choose) {
  const windows = byId("window");
  windows.append(...WINDOWS.map((ticks) => new Option(`last ${ticks} ticks`, ticks)));
  windows.value = choice.window;
  windows.addEventListener("change", () => choose({ window: Number(windows.value) }));
  for (const [key, adder, count] of [
    ["states", byId("add-state"), run.n],
    ["applied", byId("add-applied"), run.inputs],
    ["inputs", byId("add-input"), run.unknown_inputs],
  ]) {
    adder.append(new Option("add…", ""));
    for (let k = 1; k <= count; k++) adder.append(new Option(`${LETTERS[key]}${k}`, k));
    adder.addEventListener("change", () => {
      const chosen = [...new Set([...choice[key], Number(adder.value)])];
      adder.value = "";
      choose({ [key]: chosen.slice(-PALETTE.length) });
    });
  }
  byId("inputs-head").hidden = byId("plot-inputs").hidden = !run.unknown_inputs;
}

export function showChoices(choice, choose) {
  for (const [key, letter] of Object.entries(LETTERS)) {
    render(byId(key), choice[key], (chosen) =>
      chosen.map((entry, k) => {
        const onclick = () => choose({ [key]: chosen.filter((other) => other !== entry) });
        const [name, removable] = [`${letter}${entry}`, chosen.length > 1];
        const attributes = removable ? { onclick, title: `Remove ${name}` } : {};
        const chip = html("button", attributes, `${name}${removable ? " ×" : ""}`);
        chip.style.borderBottomColor = PALETTE[k];
        return chip;
      }),
    );
  }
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
  // A plant may have a B and no input, so the plot waits for one.
  if (data.u?.some((row) => row.some((value) => value !== null)))
    byId("applied-head").hidden = byId("plot-applied").hidden = false;
  const applied = !byId("plot-applied").hidden;
  // Of three plots or more, only the lowest has room to name its axis.
  const bare = () => ({ ...common(), xaxis: { range: [...range] }, margin: { b: 20 } });
  const upper = applied || run.unknown_inputs ? bare : common;
  drawError(run, data, upper(), events);
  drawStates(run, data, upper());
  if (applied) drawApplied(data, run.unknown_inputs ? bare() : common());
  draw("inputs", inputCurves(data), common());
  const bySensor = (rows) =>
    rows.map((y, k) => {
      const name = `y${run.sensors[data.node - 1][k]}`;
      return curve(data, y, name, { color: PALETTE[k % PALETTE.length], width: 1.3 });
    });
  draw("measurement", bySensor(data.y), { ...small(), yaxis: { nticks: 4 } });
  if (!run.truth)
    draw("sensor-residual", bySensor(data.sensor_residual), { ...small(), yaxis: { nticks: 4 } });
  const layout = { ...small(), yaxis: logAxis([...data.residual, 0.1, 2], 3) };
  layout.shapes.push(level(1));
  draw("residual", [curve(data, data.residual, "residual", { color: INK, width: 1.3 })], layout);
  for (const name of run.recorded) {
    const row = (y, k) =>
      curve(data, y, `row ${k + 1}`, { color: PALETTE[k % PALETTE.length], width: 1.3 });
    draw(name, data[name].map(row), { ...small(), yaxis: { nticks: 4 } });
  }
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
    curve(data, [null], run.certifies ? "not all tracking" : "not all estimating", { color: shade, width: 12 }),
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

function drawStates(run, data, layout) {
  const { range, fits } = scale([...data.x, ...data.lowest, ...data.highest], data.state_bound);
  const bands = data.states.map((state, k) => ({
    type: "scatter",
    mode: "lines",
    line: { color: `${PALETTE[k]}66`, width: 0.6 },
    name: `bound of x${state}`,
    ...(range && outlines(data.start, data.estimate[k], data.state_bound[k], range)),
    fill: "toself",
    fillcolor: `${PALETTE[k]}${fits[k] ? "26" : "0d"}`,
    hoverinfo: "skip",
    showlegend: false,
  }));
  const beyond = data.states.filter((_, k) => !fits[k]).map((state) => `x${state}`);
  const corner = { xref: "paper", yref: "paper", x: 1, y: 0, showarrow: false, bgcolor: "#fffc" };
  const note = { ...corner, text: `bound off the scale: ${beyond.join(", ")}` };
  const key = curve(data, [null], "bound", { color: `${QUIET}33`, width: 12 });
  draw("states", [...bands, ...stateCurves(run, data), key], {
    ...layout,
    yaxis: { range },
    annotations: beyond.length ? [note] : [],
  });
}

function drawApplied(data, layout) {
  const held = (input, k) =>
    curve(data, data.u[k], `u${input}`, { color: PALETTE[k], width: 1.4, shape: "hv" });
  const margin = { ...layout.margin, t: 6 }; // the chips above it are its legend
  draw("applied", data.applied.map(held), { ...layout, margin, showlegend: false });
}

function inputCurves(data) {
  const unlisted = { showlegend: false };
  const curves = data.inputs.flatMap((input, k) => {
    const [color, name] = [PALETTE[k], `d${input}`];
    const own = `${name} at node ${data.node}`;
    return [
      curve(data, data.d[k], name, { color, width: 4 }, { ...unlisted, opacity: 0.25 }),
      curve(data, data.input_estimate[k], own, { color, width: 1.4 }, unlisted),
    ];
  });
  const known = data.d.some((row) => row.some((value) => value !== null));
  return [...curves, ...keys(data, known)];
}

/** The legend's entries for the truth, if it is known, and for the chosen node. */
function keys(data, truth) {
  return [
    curve(data, [null], "truth", { color: QUIET, width: 4 }, { opacity: 0.3 }),
    curve(data, [null], `node ${data.node}`, { color: QUIET, width: 1.4 }),
  ].slice(truth ? 0 : 1);
}

function stateCurves(run, data) {
  return data.states.flatMap((state, k) => {
    const color = PALETTE[k];
    const unlisted = { showlegend: false };
    const extreme = (y) => curve(data, y, "", { color, width: 1, dash: "dot" }, unlisted);
    const pale = { ...unlisted, opacity: 0.25 };
    const curves = [
      curve(data, data.x[k], `x${state}`, { color, width: 4 }, pale),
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
      ...keys(data, run.truth),
      curve(data, [null], "range of all", { color: QUIET, width: 1, dash: "dot" }),
    ];
    return [...curves, ...(k ? [] : key)];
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
