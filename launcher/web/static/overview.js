// The header, the row of figures under it, and the list of events.

import { launching } from "./connection.js";
import { DOUBTS, HEALTHS, STATUSES } from "./digest.js";
import { byId, html, prose, render, setText } from "./dom.js";
import { modelName } from "./links.js";
import { amount, count, duration, errorUnit, labels, largest, nameNodes, tally } from "./text.js";

const LISTED = 5;

const joined = (...remarks) => remarks.filter(Boolean).join("; ");
const capital = (text) => text[0].toUpperCase() + text.slice(1);

export function introduce(run) {
  const { filters, exchanges, expected_error: error, expected_bound: bound } = run.check;
  const expected = Object.entries({ error, bound })
    .filter(([, value]) => typeof value === "number")
    .map(([name, value]) => `${name} ${amount(value, errorUnit(run))}`);
  setText(byId("name"), run.name);
  const settings = [
    count(run.p, "node"),
    count(run.n, "state"),
    `s = ${run.max_attacked}`,
    `${run.tracker} tracker`,
    ...(run.signed ? ["signed samples"] : []),
    ...(filters ? [count(filters, "filter")] : []),
    ...(exchanges > 1 ? [`${exchanges} exchanges a tick`] : []),
    run.clock === "realtime" ? `${duration(run.dt)} a tick` : run.clock,
    ...(expected.length ? [`expected ${expected.join(", ")}`] : []),
  ];
  setText(byId("settings"), settings.join(" · "));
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
  document.title = `${state.failed ? "Plant failed · " : ""}${run.name} · dsst`;
  document.body.dataset.failed = state.failed;
  setText(byId("time"), state.time ?? "");
  const length = run.ticks ? ` of ${run.ticks}` : "";
  setText(byId("tick"), `tick ${state.tick}${length}${pace(state)}`);
  byId("progress").value = state.tick + 1;
  const notices = { caution: state.caution, diagnosis: state.diagnosis?.text };
  for (const [id, text] of Object.entries(notices)) {
    setText(byId(id), text ?? "");
    byId(id).hidden = !text;
  }
  const limited = run.limits.some((limit) => limit !== null);
  const judged = run.controllers.length || state.failed || limited;
  byId("tile-plant").hidden = !judged || !(run.truth || state.failed);
  tile("plant", ...plantTile(run, state));
  tile("nodes", ...nodesTile(state));
  tile("spoofed", ...spoofedTile(run, state));
  tile("suspected", ...suspectedTile(run, state));
  tile("error", ...errorTile(run, state));
  tile("links", ...linksTile(state));
  render(byId("events"), state.events, (events) =>
    events.toReversed().map(({ at, time, text, origin }) => {
      const parts = [
        prose("b", time ?? `tick ${at}`, { title: `tick ${at}` }),
        prose("span", text),
      ];
      return html("li", {}, ...parts, html("span", { class: "quiet" }, origin));
    }),
  );
}

/** The speed, unless it is real time by choice. */
function pace({ speed, auto_speed: auto }) {
  if (!speed || (speed === 1 && !auto)) return "";
  return ` · speed ${speed}${auto ? " (auto)" : ""}`;
}

function tile(name, figure, remark, tone) {
  const element = byId(`tile-${name}`);
  setText(element.children[1], figure);
  setText(element.children[2], remark);
  element.dataset.tone = tone;
}

function plantTile(run, state) {
  const [many, who] = [run.controllers.length, nameNodes(run.controllers, LISTED)];
  setText(byId("tile-plant").firstChild, many ? "Loop" : "Plant");
  const controls = many ? `${who} control${many > 1 ? "" : "s"}` : "";
  if (state.failed) return ["failed", joined(`at tick ${state.failed_at}`, controls), "bad"];
  if (!many) return [launching(state) ? "starting" : "in its limits", "", ""];
  const age = state.control.command_age;
  const old = age && `command ${count(age, "tick")} old`;
  if (age !== null) return ["closed", joined(controls, old), ""];
  if (run.controllers.some((node) => state.nodes[node - 1].status === "starting"))
    return ["starting", controls, ""];
  return ["open", `no command from ${many > 1 ? "a majority of " : ""}${who}`, "warn"];
}

function nodesTile({ nodes: all, captured, uncovered, parts, failed, rating, stale, age }) {
  const nodes = all.filter((node) => !node.captured);
  const looks = nodes.map((node) => node.look);
  const best = ["unverified", "stale"].find(
    (look) => looks.includes(look) && !looks.includes("tracking"),
  );
  const starting = looks.length && looks.every((look) => look === "starting");
  const title = starting ? "starting" : (best ?? "tracking");
  setText(byId("tile-nodes").firstChild, capital(title));
  const figure = `${looks.filter((look) => look === title).length} of ${nodes.length}`;
  const others = [...STATUSES, ...DOUBTS].filter((look) => look !== title);
  const remarks = [
    tally(looks, others),
    parts.length && `split in ${parts.length} parts`,
    stale && `the estimates are ${duration(Math.round(age))} old`,
    uncovered && "the capture is not covered",
    failed && "but the plant has failed",
  ].filter(Boolean);
  const every = captured.length ? "every honest node" : "every node";
  const usual = { tracking: every, unverified: "no bound", starting: "no estimate yet" };
  const remark = remarks.join("; ") || usual[title];
  if (looks.includes("lost") || looks.includes("outside its bound")) return [figure, remark, "bad"];
  if (remarks.length) return [figure, remark, "warn"];
  return [figure, remark, title === "tracking" && rating === "good" ? "good" : ""];
}

/** "spoofed", "captured" or "spoofed or captured". */
function attacks({ spoofed, captured }) {
  const words = [(spoofed.length || !captured.length) && "spoofed", captured.length && "captured"];
  return words.filter(Boolean).join(" or ");
}

const attacked = ({ nodes }) =>
  nodes.filter((node) => node.spoofed || node.captured).map(({ id }) => id);

function spoofedTile(run, state) {
  const [s, nodes] = [run.max_attacked, attacked(state)];
  setText(byId("tile-spoofed").firstChild, capital(attacks(state)));
  const figure = nameNodes(nodes, LISTED);
  if (state.uncovered) return [figure, `${run.signed ? "trusted" : "unsigned"}: no guarantee`, "bad"];
  if (nodes.length > s) return [figure, `more than s = ${s}: no guarantee`, "bad"];
  const remark = run.truth ? `${nodes.length} of ${s} tolerated` : "by this run's events";
  return [figure, joined(labels(run, nodes), remark), nodes.length ? "spoofed" : ""];
}

/** A captured node may do nothing that can be seen, so it is no miss if none suspects it. */
function suspectedTile(run, state) {
  const { spoofed, captured, accusers, nodes } = state;
  const [suspected, liars] = [[...accusers.keys()].sort((a, b) => a - b), attacked(state)];
  const unnoticed = spoofed.filter((node) => !accusers.has(node) && !captured.includes(node));
  const honest = run.truth ? suspected.filter((node) => !liars.includes(node)) : [];
  const remarks = [
    unnoticed.length && `not suspected: ${nameNodes(unnoticed, 3)}`,
    honest.length && `not ${attacks(state)}: ${nameNodes(honest, 3)}`,
  ].filter(Boolean);
  const live = nodes.filter((node) => node.status !== "down" && !node.captured);
  const voters = live.filter((node) => node.suspects.length === suspected.length).length;
  const exact = run.truth && voters === live.length && suspected.length === liars.length;
  const share = `by ${voters} of ${count(live.length, "node")}`;
  const agreed = exact ? `✓ exactly the ${attacks(state)}` : share;
  const remark = remarks.join("; ") || (suspected.length ? agreed : "by any node");
  return [
    nameNodes(suspected, LISTED),
    joined(labels(run, suspected), remark),
    suspected.length ? "suspected" : "",
  ];
}

function errorTile(run, { nodes }) {
  const measure = run.truth ? "error" : "disagreement";
  const worst = (key) => amount(largest(nodes.map((node) => node[key])), errorUnit(run));
  const outside = nodes.filter((node) => node.look === "outside its bound").length;
  if (outside) return [worst(measure), `${outside} above their bound`, "bad"];
  return [worst(measure), `bound ${worst("bound")}`, ""];
}

function linksTile({ edges, links, link_models: { usual, others } }) {
  const healths = [...edges.values()].map((edge) => edge.health);
  const good = healths.filter((health) => health === "good").length;
  const model = others.length
    ? `${others.length + 1} models`
    : usual && `${modelName(usual)} model`;
  const troubles = tally(healths, HEALTHS.slice(2));
  if (!good && !troubles) return ["–", model ?? "no links", ""];
  const slowest = `p99 ≤ ${duration(largest(links.map((link) => link.latency.p99)))}`;
  const remark = `${tally(healths, HEALTHS.slice(1)) || slowest}; ${model}`;
  return [`${good} of ${healths.length}`, remark, troubles ? "warn" : ""];
}
