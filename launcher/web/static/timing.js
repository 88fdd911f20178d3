// The plot of link latency.

import { byId, setText } from "./dom.js";
import { PALETTE, draw, level, logAxis } from "./figure.js";
import { duration } from "./text.js";

const LINK_WIDTH = 17; // px

export function drawTiming(run, { links }, choose) {
  const [scale, unit] = run.dt < 1 ? [1000, "ms"] : [1, "s"];
  const room = Math.floor((byId("plot-timing").clientWidth - 60) / LINK_WIDTH);
  const shown = links
    .toSorted((a, b) => (b.latency.p99 ?? 0) - (a.latency.p99 ?? 0))
    .slice(0, room)
    .sort((a, b) => a.from - b.from || a.to - b.to);
  const which =
    shown.length < links.length ? `the slowest ${shown.length} of ${links.length}` : "all";
  setText(byId("timing-note"), `Latency of ${which} directions, over the last 3 s`);
  const x = shown.map((link) => `${link.from}→${link.to}`);
  const values = (rank) => shown.map(({ latency }) => latency[rank] && scale * latency[rank]);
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
    y: x.map(() => scale * run.dt),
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
      title: { text: unit },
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
