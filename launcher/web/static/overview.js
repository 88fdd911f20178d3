// The header, the row of figures under it, and the list of events.

import { HEALTHS, STATUSES } from "./digest.js";
import { byId, duration, html, largest, nameNodes, number, render, setText, tally } from "./dom.js";

const LISTED = 5;

export function introduce(run) {
  const { filters, exchanges, expected_error: error, expected_bound: bound } = run.check;
  const expected = Object.entries({ error, bound })
    .filter(([, value]) => typeof value === "number")
    .map(([name, value]) => `${name} ${number(value)}`);
  document.title = `${run.name} · dsst`;
  byId("name").textContent = run.name;
  byId("settings").textContent = [
    `${run.p} nodes`,
    `${run.n} states`,
    `s = ${run.max_attacked}`,
    `${run.tracker} tracker`,
    ...(filters ? [`${filters} filter${filters > 1 ? "s" : ""}`] : []),
    ...(exchanges > 1 ? [`${exchanges} exchanges a tick`] : []),
    run.clock === "realtime" ? `${duration(run.dt)} a tick` : run.clock,
    ...(expected.length ? [`expected ${expected.join(", ")}`] : []),
  ].join(" · ");
  Object.assign(byId("progress"), { hidden: !run.ticks, max: run.ticks ?? 1 });
  for (const name of run.recorded) byId(`recorded-${name}`).hidden = false;
  if (!run.truth) {
    byId("against-estimate").hidden = false;
    byId("tile-error").firstChild.textContent = "Disagreement";
    byId("error-title").textContent = "Disagreement and bound";
    byId("states-title").textContent = "Estimates";
  }
}

export function showOverview(run, state) {
  setText(byId("tick"), `tick ${state.tick}` + (run.ticks ? ` of ${run.ticks}` : ""));
  byId("progress").value = state.tick + 1;
  const notices = { caution: state.caution, diagnosis: state.diagnosis?.text };
  for (const [id, text] of Object.entries(notices)) {
    setText(byId(id), text ?? "");
    byId(id).hidden = !text;
  }
  tile("nodes", ...nodesTile(state));
  tile("spoofed", ...spoofedTile(run, state));
  tile("suspected", ...suspectedTile(run, state));
  tile("error", ...errorTile(run, state));
  tile("links", ...linksTile(state));
  render(byId("events"), state.events, (events) =>
    events.toReversed().map(({ at, text, origin }) => {
      const parts = [html("b", {}, `tick ${at}`), html("span", {}, text)];
      return html("li", {}, ...parts, html("span", { class: "quiet" }, origin));
    }),
  );
}

function tile(name, figure, remark, tone) {
  const element = byId(`tile-${name}`);
  setText(element.children[1], figure);
  setText(element.children[2], remark);
  element.dataset.tone = tone;
  element.title = `${figure}; ${remark}`; // a narrow tile cuts them short
}

function nodesTile({ nodes }) {
  const statuses = nodes.map((node) => node.status);
  const best = statuses.includes("unverified") ? "unverified" : "tracking";
  setText(byId("tile-nodes").firstChild, best === "tracking" ? "Tracking" : "Unverified");
  const count = statuses.filter((status) => status === best).length;
  const tone = statuses.includes("lost") ? "bad" : count === nodes.length ? "good" : "warn";
  const others = STATUSES.filter((status) => status !== best);
  const remark = tally(statuses, others) || (best === "tracking" ? "every node" : "no bound");
  return [`${count} of ${nodes.length}`, remark, tone === "good" && best !== "tracking" ? "" : tone];
}

function spoofedTile(run, { spoofed }) {
  const s = run.max_attacked;
  const figure = nameNodes(spoofed, LISTED);
  if (spoofed.length > s) return [figure, `more than s = ${s}: no guarantee`, "bad"];
  const remark = run.truth ? `${spoofed.length} of ${s} tolerated` : "by this run's events";
  return [figure, remark, spoofed.length ? "spoofed" : ""];
}

function suspectedTile(run, { spoofed, accusers, nodes }) {
  const suspected = [...accusers.keys()].sort((a, b) => a - b);
  const unnoticed = spoofed.filter((node) => !accusers.has(node));
  const honest = run.truth ? suspected.filter((node) => !spoofed.includes(node)) : [];
  const remarks = [
    unnoticed.length && `not suspected: ${nameNodes(unnoticed, 3)}`,
    honest.length && `not spoofed: ${nameNodes(honest, 3)}`,
  ].filter(Boolean);
  const voters = nodes.filter((node) => node.suspects.length).length;
  const agreed = run.truth ? "✓ exactly the spoofed" : `by ${voters} nodes`;
  const remark = remarks.join("; ") || (suspected.length ? agreed : "by any node");
  return [nameNodes(suspected, LISTED), remark, suspected.length ? "suspected" : ""];
}

function errorTile(run, { nodes }) {
  const measure = run.truth ? "error" : "disagreement";
  const figure = number(largest(nodes.map((node) => node[measure])));
  const beyond = ({ status, error, bound }) =>
    status === "tracking" && bound !== null && error > bound;
  const outside = nodes.filter(beyond).length;
  if (outside) return [figure, `${outside} above their bound`, "bad"];
  return [figure, `bound ${number(largest(nodes.map((node) => node.bound)))}`, ""];
}

function linksTile({ edges, links }) {
  const healths = [...edges.values()].map((edge) => edge.health);
  const good = healths.filter((health) => health === "good").length;
  const slowest = `p99 ≤ ${duration(largest(links.map((link) => link.latency.p99)))}`;
  const remark = tally(healths, HEALTHS.slice(1)) || slowest;
  return [`${good} of ${healths.length}`, remark, good === healths.length ? "" : "warn"];
}
