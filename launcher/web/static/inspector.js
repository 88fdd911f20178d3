// What is known about the chosen node or link.

import { linkKey, linkName } from "./digest.js";
import { byId, html, prose, render, setText } from "./dom.js";
import { statusIcon } from "./network.js";
import { amount, count, duration, errorUnit, labels, nameNodes } from "./text.js";

const LISTED = 20; // nodes or ranges of them; the rest are counted

const LINK_ROWS = {
  Health: (link) => link.health,
  "Latency p50": (link) => duration(link.latency.p50),
  "Latency p90": (link) => duration(link.latency.p90),
  "Latency p99": (link) => duration(link.latency.p99),
  Arrived: (link) => link.messages,
  Late: (link) => link.late,
  Lost: (link) => link.lost,
  Refused: (link) => link.dropped,
};

const PREMISES = {
  usual: "",
  moved: "that the attack has moved",
  restarted: "that the model has held since nothing explained the data",
};

/** The node whose number is in the box; null if what is there names none. */
export function nodeInBox() {
  const box = byId("node-number");
  return box.validity.valid ? box.valueAsNumber : null;
}

export function showInspector(run, state, choice, choose) {
  const typed = byId("node-number").value;
  const problem = typed ? `There is no node ${typed}.` : "Type a node's number.";
  setText(byId("no-node"), `${problem} They are numbered 1 to ${run.p}.`);
  byId("no-node").hidden = nodeInBox() !== null;
  byId("node-panel").hidden = Boolean(choice.link);
  byId("link-panel").hidden = !choice.link;
  if (choice.link) showLink(run, state, choice);
  else showNode(run, state, state.nodes[choice.node - 1], choose);
}

function showNode(run, state, node, choose) {
  render(byId("node-status"), node.look, (look) => [statusIcon(look), look]);
  const verb = run.controllers.length > 1 ? "helps to control" : "controls";
  const controls = run.controllers.includes(node.id) && `${verb} the plant`;
  const remarks = [run.names.nodes[node.id - 1], controls, node.reason];
  setText(byId("node-label"), remarks.filter(Boolean).join(" · "));
  const readings = run.sensors[node.id - 1].map((row) => run.names.readings[row - 1]);
  const sensors = readings.length;
  const unit = readings.every((each) => each.unit === readings[0].unit) && readings[0]?.unit;
  const error = (value) => amount(value, errorUnit(run));
  const measure = run.truth ? ["Error", node.error] : ["Disagreement", node.disagreement];
  const smallest = sensors ? run.check.smallest_named?.[node.id - 1] : undefined;
  const named = smallest === null ? "none" : `${amount(smallest, unit)} or more`;
  const channels = count(sensors, "channel");
  const premise = PREMISES[node.premise] ?? node.premise;
  const suspects = labels(run, node.suspects);
  const seen = (name, key) => {
    const witnesses = state.nodes.filter((each) => each[key].includes(node.id)).map(({ id }) => id);
    return witnesses.length ? [[name, `according to ${nameNodes(witnesses, LISTED)}`]] : [];
  };
  const honest = (...rows) => (node.captured ? [] : rows);
  const facts = [
    node.captured
      ? ["Captured", `${behaviour(state, node.id)}its own reports are set aside`]
      : [measure[0], `${error(measure[1])} (bound ${error(node.bound)})`],
    ...(state.stale ? [["Stale", `the estimate is ${duration(state.age)} old`]] : []),
    ["Sensors", sensors ? `${channels}, ${node.spoofed ? "" : "not "}spoofed` : "none: a relay"],
    ...(run.truth || !sensors ? [] : [["Sensor residual", amount(node.sensor_residual, unit)]]),
    ...(smallest === undefined ? [] : [["Bias named", named]]),
    ...honest(["Suspects", nameNodes(node.suspects, LISTED) + (suspects && ` (${suspects})`)]),
    ...(node.one_of?.length
      ? [["Undecided", `one of ${nameNodes(node.one_of, LISTED)} lies`]]
      : []),
    ...(premise ? [["Bound assumes", premise]] : []),
    ["Suspected by", nameNodes(state.accusers.get(node.id) ?? [], LISTED)],
    ...seen("Forges", "forgers"),
    ...seen("Two-faced", "two_faced"),
    ...honest(["Believes alive", node.alive ? nameNodes(node.alive, LISTED) : "…"]),
    ["Process", [node.process, node.pid && `pid ${node.pid}`].filter(Boolean).join(", ") || "–"],
  ];
  render(byId("node-facts"), facts, () =>
    facts.flatMap(([name, value]) => [html("dt", {}, name), prose("dd", value)]),
  );
  const links = run.edges.filter((ends) => ends.includes(node.id));
  render(byId("node-links"), links, () => [
    "Links ",
    ...links.map((link) =>
      html("button", { onclick: () => choose({ link }) }, linkName(run, link)),
    ),
  ]);
}

/** As in "forge; ", or "" once the capture is no longer among the recent events. */
function behaviour({ events }, node) {
  const name = events.findLast(({ capture }) => capture?.includes(node))?.behaviour;
  return name ? `${name}; ` : "";
}

function showLink(run, state, { link, node }) {
  setText(byId("link-title"), `Link ${linkName(run, link)}`);
  const names = link.map((end) => run.names.nodes[end - 1]);
  const ends = names.map((label, k) => label || `node ${link[k]}`);
  setText(byId("link-label"), names.some(Boolean) ? ends.join(" – ") : "");
  setText(byId("back"), `Back to node ${node}`);
  const directions = state.edges.get(linkKey(...link)).directions.toReversed();
  render(byId("link-facts"), directions, () => {
    const row = (name, tag, cell) =>
      html("tr", {}, html("th", {}, name), ...directions.map((way) => html(tag, {}, cell(way))));
    return [
      html(
        "thead",
        {},
        row("Last 3 s", "th", (way) => `${way.from} → ${way.to}`),
      ),
      html("tbody", {}, ...Object.entries(LINK_ROWS).map(([name, cell]) => row(name, "td", cell))),
    ];
  });
}
