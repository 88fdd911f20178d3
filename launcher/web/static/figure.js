// The look that all plots share, and the marks for events. Plotly does the drawing.

import { byId, html } from "./dom.js";
import { shorten } from "./text.js";

export const INK = "#1c2430";
export const QUIET = "#5b6675";
export const RED = "#c62828";
export const PALETTE = [
  ...["#1565c0", "#d95f02", "#147d6f", "#8e44ad"],
  ...["#a6761d", "#c2185b", "#00838f", "#5b6675"],
];
export const LARGEST = 1e300; // Plotly leaves out larger values, and cannot make an axis for them
const AXIS = { gridcolor: "#edf0f4", zeroline: false, fixedrange: true, automargin: true };
const EVENT_COLOURS = { spoof: "#c2185b", capture: "#5a1238", kill: RED, cut: RED, plant: RED };
const EVENT_ROWS = 3;
const FONT = { family: "system-ui, sans-serif", size: 11, color: QUIET };
const pen = document.createElement("canvas").getContext("2d");
pen.font = `${FONT.size}px ${FONT.family}`;

/** Plotly is large, so the rest of the page does not wait for it. */
export function loadPlotly() {
  return new Promise((onload, onerror) => {
    document.head.append(html("script", { src: "static/plotly.js", onload, onerror }));
  });
}

/** Returns Plotly's element, or null if the plot is hidden. `clock` is one more trace. */
export function draw(name, traces, { xaxis, margin, clock, ...layout }) {
  const frame = byId(`plot-${name}`);
  if (!frame.clientWidth) return null;
  const figure = frame.firstChild ?? frame.appendChild(html("div", { class: "figure" }));
  const whole = {
    width: frame.clientWidth,
    height: frame.clientHeight,
    font: FONT,
    margin: { l: 50, r: 16, t: 24, b: 34, ...margin },
    legend: {
      orientation: "h",
      x: 0,
      y: 1,
      yanchor: "bottom",
      itemclick: false,
      itemdoubleclick: false,
    },
    hovermode: "x unified",
    hoversubplots: "axis",
    hoverlabel: { namelength: -1 },
    dragmode: false,
    showlegend: true,
    xaxis: { ...AXIS, exponentformat: "none", ...xaxis },
    ...layout,
  };
  for (const key of Object.keys(layout).filter((each) => each.startsWith("yaxis")))
    whole[key] = {
      ...AXIS,
      exponentformat: "e",
      minexponent: 4,
      hoverformat: ".4~g",
      ...layout[key],
    };
  if (clock) whole.yaxis99 = { overlaying: "y", visible: false, fixedrange: true };
  Plotly.react(figure, clock ? [...traces, clock] : traces, whole, {
    displayModeBar: frame.classList.contains("small") ? false : "hover",
    displaylogo: false,
    modeBarButtons: [["toImage"]],
    toImageButtonOptions: { format: "svg", filename: name },
  });
  return figure;
}

/** Plotly reads tags and entities in a text, so a user's name passes through here. */
export const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

export const textWidth = (text) => pen.measureText(text).width;

/** As much of a text as fits in `width` px of a plot. */
export function fitted(text, width) {
  let most = Math.min(text.length, Math.floor(width / 2));
  while (most > 2 && textWidth(shorten(text, most)) > width) most--;
  return shorten(text, Math.max(2, most));
}

export const drawable = (values) =>
  values.map((value) => value && Math.max(-LARGEST, Math.min(value, LARGEST)));

/** A curve with a value for each tick of `data`. */
export function curve(data, y, name, line, more = {}) {
  const points = { x0: data.start, dx: 1, y: drawable(y), name: plain(name) };
  return { type: "scatter", mode: "lines", ...points, line, ...more };
}

export function level(y, more = {}) {
  const line = { color: RED, width: 1, dash: "dash" };
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line, ...more };
}

/** A log axis over whole decades, so that it does not tremble with the data. */
export function logAxis(values, marks = 5) {
  const powers = drawable(values)
    .filter((value) => value > 0)
    .map(Math.log10);
  const low = powers.length ? Math.floor(Math.min(...powers)) : -3;
  const high = powers.length ? Math.ceil(Math.max(...powers) + 0.05) : 0;
  return { type: "log", range: [low, high], dtick: Math.ceil((high - low) / marks) };
}

export function eventLines(events) {
  return events.map(({ at, text }) => ({
    type: "line",
    x0: at,
    x1: at,
    y0: 0,
    y1: 1,
    yref: "paper",
    line: { color: eventColour(text), width: 1, dash: "dot" },
  }));
}

/** A name beside each event's line, in the first row that has room for it. */
export function eventLabels(events, [first, last], width) {
  const taken = Array(EVENT_ROWS).fill(-Infinity);
  return events.flatMap(({ at, text }) => {
    const short = shorten(text.split(" (")[0], 23);
    const [place, length] = [((at - first) / (last - first)) * width, textWidth(short) + 6];
    const flipped = place + length > width;
    const left = flipped ? place - length : place;
    const row = taken.findIndex((edge) => edge <= left);
    if (row < 0 || left < 0) return [];
    taken[row] = left + length;
    return {
      text: plain(short),
      x: at,
      y: 1,
      yref: "paper",
      xanchor: flipped ? "right" : "left",
      yanchor: "top",
      yshift: -15 * row,
      showarrow: false,
      bgcolor: "rgba(255, 255, 255, 0.8)",
      font: { color: eventColour(text) },
    };
  });
}

const eventColour = (text) => EVENT_COLOURS[text.split(" ")[0]] ?? QUIET;
