// The link models in force, and the forms that change them.

import { linkKey } from "./digest.js";
import { byId, html, prose, render, setText } from "./dom.js";
import { count, duration, nameNodes, number } from "./text.js";

const LISTED = 6; // links that are named; the rest are counted
const PREFIXES = [
  [1e9, "G"],
  [1e6, "M"],
  [1e3, "k"],
];

const percent = (share) => `${number(100 * share)}%`;

function rate(bits) {
  const [size, prefix] = PREFIXES.find(([size]) => bits >= size) ?? [1, ""];
  return `${number(bits / size)} ${prefix}bit/s`;
}

export const modelName = ({ preset }) => preset ?? "custom";

function describe(model) {
  const { latency, jitter, loss, burst, duplicate, reorder, bandwidth } = model.settings;
  const figures = [
    (latency || jitter) && `latency ${duration(latency)}${jitter ? ` ±${duration(jitter)}` : ""}`,
    loss && `loss ${percent(loss)}${burst > 1 ? ` in bursts of ${number(burst)}` : ""}`,
    duplicate && `${percent(duplicate)} duplicated`,
    reorder && `${percent(reorder)} reordered`,
    bandwidth && rate(bandwidth),
  ].filter(Boolean);
  return figures.join(", ") || "no delay and no loss";
}

function entry(model, where) {
  const name = html("b", {}, modelName(model));
  return html("li", {}, name, prose("span", `${where}: ${describe(model)}`));
}

/** As in "1–2, 3→4". An arrow marks a link that has this model in one direction only. */
function nameLinks(links) {
  const all = new Set(links.map(String));
  const names = links.flatMap(([i, j]) => {
    if (!all.has(String([j, i]))) return [`${i}→${j}`];
    return i < j ? [`${i}–${j}`] : [];
  });
  return names.length > LISTED ? count(names.length, "link") : names.join(", ");
}

export function buildLinkForms(run) {
  const figure = (text, name, more) =>
    html("label", {}, text, html("input", { name, type: "number", min: 0, step: "any", ...more }));
  for (const form of document.querySelectorAll(".impair")) {
    const presets = Object.entries(run.presets).map(([preset, settings]) =>
      html("option", { title: describe({ settings }) }, preset),
    );
    const attributes = { name: "preset", "aria-label": "Preset" };
    form.prepend(
      html("select", attributes, new Option("preset…", ""), ...presets),
      figure("Latency, ms ", "latency"),
      figure("Loss, % ", "loss", { max: 100 }),
    );
  }
  byId("controller").hidden = !run.controllers.length;
  setText(
    byId("controller-title"),
    `The controller's link, from ${nameNodes(run.controllers)} to the actuator`,
  );
}

export function showLinkModels({ link_models: models, edges }, { link }) {
  const { usual, others, controller } = models;
  render(byId("links-model"), models, () => [
    ...(usual ? [entry(usual, others.length ? " on most links" : " on every link")] : []),
    ...others.map((model) => entry(model, ` on ${nameLinks(model.links)}`)),
  ]);
  if (controller) render(byId("controller-model"), controller, () => [entry(controller, "")]);
  if (!link) return;
  render(byId("link-model"), [models, link], () => {
    const { directions } = edges.get(linkKey(...link));
    const only = directions.length === 1 && [directions[0].from, directions[0].to];
    const ways = only ? [only] : [link, link.toReversed()];
    const [there, back = there] = ways.map(
      (way) => others.find(({ links }) => links.some((each) => `${each}` === `${way}`)) ?? usual,
    );
    if (there === back) return [entry(there, "")];
    return [there, back].map((model, k) => entry(model, ` on ${ways[k].join("→")}`));
  });
}
