// The controls that choose what the plots show.

import { byId, html, render, setText } from "./dom.js";
import { PALETTE } from "./figure.js";
import { duration, shorten } from "./text.js";
import { WINDOWS } from "./view.js";

const ADDERS = { states: "add-state", applied: "add-applied", inputs: "add-input" };
const CHIP = 18; // letters of a name on a button

/** The names of all that `key`, one of the keys of ADDERS, chooses from. */
export function quantities({ names }, key) {
  return { states: names.states, applied: names.inputs, inputs: names.unknown_inputs }[key];
}

export function connectChoices(run, choice, choose) {
  const onChange = (id, handle) =>
    byId(id).addEventListener("change", ({ target }) => handle(Number(target.value)));
  const span = (ticks) => (run.has_clock ? duration(ticks * run.dt) : `${ticks} ticks`);
  byId("window").append(...WINDOWS.map((ticks) => new Option(`last ${span(ticks)}`, ticks)));
  onChange("window", (window) => choose({ window }));
  onChange("reading", (reading) => choose({ node: choice.node, reading }));
  for (const [key, id] of Object.entries(ADDERS)) {
    const options = quantities(run, key).map(({ heading }, k) => new Option(heading, k + 1));
    byId(id).append(new Option("add…", ""), ...options);
    onChange(id, (entry) => {
      byId(id).value = "";
      choose({ [key]: [...new Set([...choice[key], entry])].slice(-PALETTE.length) });
    });
  }
  byId("inputs-head").hidden = byId("plot-inputs").hidden = !run.unknown_inputs;
}

export function showChoices(run, choice, choose) {
  if (byId("window").value !== String(choice.window)) byId("window").value = choice.window;
  for (const key of Object.keys(ADDERS)) {
    render(byId(key), choice[key], (chosen) =>
      chosen.map((entry, k) => {
        const onclick = () => choose({ [key]: chosen.filter((other) => other !== entry) });
        const [{ name, heading }, removable] = [quantities(run, key)[entry - 1], chosen.length > 1];
        const attributes = removable ? { onclick, title: `Remove ${heading}` } : { title: heading };
        const chip = html("button", attributes, `${shorten(name, CHIP)}${removable ? " ×" : ""}`);
        chip.style.borderBottomColor = PALETTE[k];
        return chip;
      }),
    );
  }
  const rows = run.sensors[choice.node - 1];
  const heading = (row) => run.names.readings[row - 1].heading;
  render(byId("reading"), [rows, choice.reading], () =>
    rows.map((row) => new Option(heading(row), row, false, row === choice.reading)),
  );
  byId("reading").hidden = rows.length < 2;
  setText(byId("reading-name"), rows.length === 1 ? heading(rows[0]) : "");
}
