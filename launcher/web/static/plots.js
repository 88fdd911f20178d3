// The plots over time.

import { outlines, scale } from "./band.js";
import { quantities } from "./choices.js";
import { clockMarks } from "./clock.js";
import { byId } from "./dom.js";
import { INK, LARGEST, PALETTE, QUIET, curve, draw, level, logAxis, plain } from "./figure.js";
import { eventLabels, eventLines } from "./figure.js";
import { drawRows } from "./rows.js";
import { errorUnit, number, shorten } from "./text.js";

const MOST_SHADES = 60;
const DWARFED = 20; // an axis this many times as long as a gap leaves it about 4 px
const MARGINS = 70; // px of a plot's width
const IN_TOOLTIP = 24; // letters of a name
const UNLISTED = { showlegend: false };
const PALE = { showlegend: false, opacity: 0.25 };

export function drawSeries(run, state, data, { window, reading }) {
  // Ticks that are still to come have no clock time yet, so only an axis of ticks leaves them room.
  const last = Math.max(data.stop, data.time ? 1 : Math.min(window, run.ticks ?? window));
  const range = [Math.max(0, last - window), last];
  const failure = state.failed ? [{ at: state.failed_at, text: "plant fails" }] : [];
  const events = [...failure, ...state.events].filter(({ at }) => at >= range[0] && at <= range[1]);
  const timeAxis = (beside) => {
    const width = byId(beside).clientWidth - MARGINS;
    const marks = data.time ? clockMarks(data, range, run.dt, width) : { nticks: width / 60 };
    // A date takes a second line. Only the lowest plot says that its numbers are ticks.
    return (lowest, margin) => ({
      xaxis: {
        ...marks,
        range: [...range],
        tickangle: 0,
        ticklabelstandoff: 4,
        unifiedhovertitle: { text: "tick %{x:d}" },
        ...(lowest && !data.time && { title: { text: "tick", standoff: 4 } }),
      },
      shapes: eventLines(events),
      margin: { t: 24, b: lowest || data.time ? 38 : 22, ...margin },
      clock: data.time && clockTip(data),
    });
  };
  const [wide, narrow] = [timeAxis("plot-error"), timeAxis("plot-measurement")];
  // A plant may have a B and no input, so the plot waits for one.
  if (data.u?.some((row) => row.some((value) => value !== null)))
    byId("applied-head").hidden = byId("plot-applied").hidden = false;
  const applied = !byId("plot-applied").hidden;
  drawStates(run, data, wide(!applied && !run.unknown_inputs));
  if (applied) drawApplied(run, data, wide(!run.unknown_inputs, { t: 2 }));
  if (run.unknown_inputs) drawInputs(run, data, wide(true));
  drawError(run, data, wide(false), events);
  if (byId("node-panel").hidden) return;
  drawNode(run, data, reading, (t = 6) => ({ ...narrow(false, { l: 44, t }), showlegend: t > 6 }));
}

/** An unseen curve, on an axis of its own, that puts the clock time into the tooltip. */
function clockTip(data) {
  const tooltip = { text: data.time, hovertemplate: "%{text}<extra></extra>", yaxis: "y99" };
  const zeros = data.time.map(() => 0);
  return curve(data, zeros, "time", { width: 0 }, { ...UNLISTED, ...tooltip });
}

/** A name for a tooltip. */
function tip({ name, unit }, more = "") {
  return shorten(name, IN_TOOLTIP) + (unit ? ` (${shorten(unit, IN_TOOLTIP / 2)})` : "") + more;
}

function capped(rows) {
  const beyond = rows.some((row) => row.some((value) => Math.abs(value) > LARGEST));
  return beyond ? `capped at ${number(LARGEST)}` : "";
}

function band(data, middle, bound, range, name, color, fits) {
  return {
    type: "scatter",
    mode: "lines",
    line: { color: `${color}66`, width: 0.6 },
    name: plain(`bound of ${name}`),
    ...(range && outlines(data.start, middle, bound, range)),
    fill: "toself",
    fillcolor: `${color}${fits ? "26" : "0d"}`,
    hoverinfo: "skip",
    showlegend: false,
  };
}

function drawNode(run, data, reading, small) {
  const k = run.sensors[data.node - 1].indexOf(reading);
  const [line, yaxis] = [{ color: PALETTE[0], width: 1.3 }, { nticks: 4 }];
  if (k >= 0) drawReading(run.names.readings[reading - 1], data, k, small(24));
  else draw("measurement", [], { ...small(), yaxis });
  if (!run.truth) {
    const residual = (y) => curve(data, y, tip(run.names.readings[reading - 1]), line);
    const curves = k < 0 ? [] : [residual(data.sensor_residual[k])];
    draw("sensor-residual", curves, { ...small(), yaxis });
  }
  const layout = { ...small(), yaxis: logAxis([...data.residual, 0.1, 2], 3) };
  layout.shapes.push(level(1));
  draw("residual", [curve(data, data.residual, "residual", { color: INK, width: 1.3 })], layout);
  for (const name of run.recorded) {
    const row = (y, i) => curve(data, y, `row ${i + 1}`, { ...line, color: PALETTE[i] });
    draw(name, data[name].map(row), { ...small(), yaxis });
  }
}

function drawReading({ name, unit }, data, k, layout) {
  const [read, corrected, bound] = [data.y[k], data.corrected[k], data.corrected_bound[k]];
  const { range, fits } = scale([read, corrected], [bound]);
  const hover = {
    meta: plain(shorten(unit, IN_TOOLTIP)),
    hovertemplate: unit ? "%{y} %{meta}" : "",
  };
  const traces = [
    band(data, corrected, bound, range, name, PALETTE[0], fits[0]),
    curve(data, read, "read", { color: PALETTE[1], width: 1.6 }, hover),
    curve(data, corrected, "should have read", { color: PALETTE[0], width: 1.3 }, hover),
  ];
  const corner = { xref: "paper", yref: "paper", x: 1, y: 0, showarrow: false, bgcolor: "#fffc" };
  const text = capped([read, corrected]);
  const annotations = text ? [{ ...corner, text }] : [];
  draw("measurement", traces, { ...layout, yaxis: { range, nticks: 5 }, annotations });
}

function drawError(run, data, layout, events) {
  const [name, errors] = run.truth ? ["error", data.error] : ["disagreement", data.disagreement];
  const yaxis = logAxis([...errors, ...data.bound]);
  yaxis.range[1] += Math.min(5, 0.15 * (yaxis.range[1] - yaxis.range[0])); // for the events' names
  if (errorUnit(run)) yaxis.title = { text: plain(shorten(errorUnit(run), 12)), standoff: 2 };
  const floor = 10 ** yaxis.range[0]; // where a log axis can show an exact zero
  const lifted = errors.map((error) => (error === 0 ? floor : error));
  const shade = "rgba(255, 194, 51, 0.22)";
  const shaded = run.certifies ? "not all tracking" : "not all estimating";
  const traces = [
    curve(data, lifted, `largest ${name}`, { color: PALETTE[0], width: 1.6 }),
    curve(data, data.bound, "largest bound", { color: INK, width: 1.4, dash: "5px,2px" }),
    curve(data, [null], shaded, { color: shade, width: 12 }),
  ];
  const box = { type: "rect", yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 } };
  for (const [x0, x1] of interruptions(data))
    layout.shapes.push({ ...box, x0, x1, fillcolor: shade });
  const annotations = eventLabels(
    events,
    layout.xaxis.range,
    byId("plot-error").clientWidth - MARGINS,
  );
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
  const chosen = data.states.map((state) => {
    const [limit, centre] = [run.limits[state - 1], run.reference[state - 1]];
    const remark =
      limit === null ? "" : `, limits ${centre ? `${number(centre)} ` : ""}±${number(limit)}`;
    const limits = limit === null ? [] : [centre - limit, centre + limit];
    return { ...run.names.states[state - 1], remark, limits };
  });
  const key = [
    ...keys(data, run.truth),
    curve(data, [null], "range of all", { color: QUIET, width: 1, dash: "dot" }),
    curve(data, [null], "bound", { color: `${QUIET}33`, width: 12 }),
  ];
  drawRows("states", chosen, layout, (members) => {
    const curves = members.flatMap((k) => [data.x[k], data.lowest[k], data.highest[k]]);
    const limits = members.flatMap((k) => chosen[k].limits);
    const bounds = members.map((k) => data.state_bound[k]);
    const whole = scale([...curves, limits], bounds);
    const limited = members.every((k) => chosen[k].limits.length);
    const near = limited && aboutLimits(limits, curves, whole.range);
    const [range, fits] = [near || whole.range, whole.fits];
    const traces = members.flatMap((k, i) => {
      const [color, state] = [PALETTE[k], chosen[k]];
      const dotted = [
        { color, width: 1, dash: "dot" },
        { ...UNLISTED, hoverinfo: "skip" },
      ];
      const own = tip(state, ` at node ${data.node}`);
      return [
        band(data, data.estimate[k], data.state_bound[k], range, state.name, color, fits[i]),
        curve(data, data.x[k], tip(state), { color, width: 4 }, PALE),
        curve(data, data.lowest[k], "", ...dotted),
        curve(data, data.highest[k], "", ...dotted),
        curve(data, data.estimate[k], own, { color, width: 1.4 }, UNLISTED),
        ...(k ? [] : key),
      ];
    });
    const beyond = members.filter((_, i) => !fits[i]).map((k) => chosen[k].name);
    const usual = beyond.length ? `bound off the scale: ${beyond.join(", ")}` : capped(curves);
    const note = near ? "goes off the scale" : usual;
    return { traces, range, note, shapes: limits.map((y) => level(y, { name: "limit" })) };
  });
}

/** A range that shows how the curves left their limits, if the whole range would merge those. */
function aboutLimits(limits, curves, [low, high]) {
  const [least, most] = [Math.min(...limits), Math.max(...limits)];
  const room = most - least;
  const within = (value) => value !== null && value >= least && value <= most;
  const crossing = curves.some((row) => row.some(within));
  return crossing && high - low > DWARFED * room && [least - room, most + room];
}

function drawApplied(run, data, layout) {
  const chosen = data.applied.map((input) => quantities(run, "applied")[input - 1]);
  const held = (k) =>
    curve(data, data.u[k], tip(chosen[k]), { color: PALETTE[k], width: 1.4, shape: "hv" });
  drawRows("applied", chosen, { ...layout, showlegend: false }, (members) => ({
    traces: members.map(held),
    note: capped(members.map((k) => data.u[k])),
  }));
}

function drawInputs(run, data, layout) {
  const chosen = data.inputs.map((input) => quantities(run, "inputs")[input - 1]);
  const known = data.d.some((row) => row.some((value) => value !== null));
  const curves = (k) => {
    const [color, own] = [PALETTE[k], tip(chosen[k], ` at node ${data.node}`)];
    return [
      curve(data, data.d[k], tip(chosen[k]), { color, width: 4 }, PALE),
      curve(data, data.input_estimate[k], own, { color, width: 1.4 }, UNLISTED),
      ...(k ? [] : keys(data, known)),
    ];
  };
  drawRows("inputs", chosen, layout, (members) => ({ traces: members.flatMap(curves) }));
}

/** The legend's entries for the truth, if it is known, and for the chosen node. */
function keys(data, truth) {
  return [
    curve(data, [null], "truth", { color: QUIET, width: 4 }, { opacity: 0.3 }),
    curve(data, [null], `node ${data.node}`, { color: QUIET, width: 1.4 }),
  ].slice(truth ? 0 : 1);
}
