// What went wrong, most urgent first. The monitor has worked it out and worded it.

import { tell } from "./actions.js";
import { partName, presentFirst } from "./digest.js";
import { byId, html, prose, render, setAttributes, setText } from "./dom.js";
import { amount, errorUnit, nameNodes } from "./text.js";
import { WINDOWS, atFault } from "./view.js";

const SHOWN = 3; // until the user asks for all
const PARTS = 8;
const STATES = 4; // of a part's estimate
const LISTED = 8;
const LEAD = 1.1; // a window shows a little of what came before the incident
const TITLES = {
  promise: "Promise broken",
  "outside-bound": "Bound exceeded",
  "beyond-model": "Plant beyond its model",
  "lying-node": "Lying node",
  sensor: "Sensor at fault",
  "one-of": "One of several",
  unconfirmed: "Unconfirmed",
  unexplained: "Unexplained",
  split: "Network split",
  lost: "Lost",
  down: "Down",
  gap: "Not recorded",
};
const GRAVE = ["promise", "outside-bound", "unexplained", "lost"]; // red while they go on

export function showIncidents(run, state, { allIncidents }, choose) {
  const all = presentFirst(state.incidents);
  const listed = allIncidents ? all : all.slice(0, SHOWN);
  byId("incidents-card").hidden = false;
  const list = byId("incidents");
  while (list.children.length > listed.length) list.lastChild.remove();
  while (list.children.length < listed.length) list.append(row());
  listed.forEach((incident, k) => {
    fill(run, list.children[k], incident);
    list.children[k].firstChild.onclick = () => open(run, state, incident, choose);
  });
  const more = byId("more-incidents");
  more.hidden = all.length <= SHOWN;
  more.onclick = () => choose({ allIncidents: !allIncidents });
  setText(more, allIncidents ? "Show fewer" : `Show all ${all.length} incidents`);
}

function row() {
  const cells = ["text", "when", "parts"].map((name) => html("span", { class: name }));
  return html("li", {}, html("button", { title: "Show this in the plots" }, html("b"), ...cells));
}

function fill(run, element, { kind, from, ongoing, text, parts = [] }) {
  const [title, sentence, when, beliefs] = element.firstChild.children;
  const grave = kind === "promise" || (ongoing && GRAVE.includes(kind));
  setAttributes(element, { "data-kind": kind, "data-ongoing": ongoing, "data-grave": grave });
  setText(title, kind === "failure" ? `Plant failed at tick ${from}` : (TITLES[kind] ?? kind));
  setText(sentence, text);
  setText(when, ongoing ? "ongoing" : "ended");
  const shown = ongoing ? parts.slice(0, PARTS) : [];
  beliefs.hidden = !shown.length;
  render(beliefs, shown, () =>
    shown.map((part, k) => prose("span", belief(run, part, k), { class: "part" })),
  );
}

function belief(run, { nodes, status, estimate, bound }, k) {
  const values = run.names.states
    .slice(0, STATES)
    .map(({ name, unit }, i) => `${name} ${amount(estimate[i], unit)}`);
  const within = bound === null ? "" : `, within ${amount(bound, errorUnit(run))}`;
  const believed = `believes ${values.join(", ")}${run.n > STATES ? ", …" : ""}${within}`;
  const known = estimate.some((value) => value !== null);
  return `Part ${partName(k)} (${nameNodes(nodes, LISTED)}), ${status}: ${known ? believed : "no estimate"}`;
}

function open(run, state, incident, choose) {
  const back = LEAD * (state.tick - incident.from);
  const window = WINDOWS.find((ticks) => ticks >= back) ?? WINDOWS.at(-1);
  const fault = atFault(run, incident);
  const wider = window > Number(byId("window").value);
  choose({ ...fault, ...(wider && { window }) });
  if (state.tick - incident.to > Math.min(window, run.history))
    tell(true, "The plots do not reach back that far. `dsst report` shows the whole run.");
  const plot = fault.states ? "plot-states" : incident.reading ? "plot-measurement" : "plot-error";
  byId(plot).scrollIntoView({ block: "nearest" });
}
