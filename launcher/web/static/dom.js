// Building elements and short texts. Names and labels are the user's, so nothing here parses HTML.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

const shown = new WeakMap();

/** Rebuild the children only if `data` has changed, so that clicks and selections survive. */
export function render(element, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(element) === key) return;
  shown.set(element, key);
  element.replaceChildren(...build(data));
}

export function number(value) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size === 0 || (size >= 0.001 && size < 1e4)) return String(Number(value.toPrecision(3)));
  return value.toExponential(1);
}

export function duration(seconds) {
  if (seconds === null) return "–";
  return seconds < 1 ? `${number(seconds * 1000)} ms` : `${number(seconds)} s`;
}

export function largest(values) {
  const known = values.filter((value) => value !== null);
  return known.length ? Math.max(...known) : null;
}

/** Sorted numbers as "1–6, 8, 9", with at most `most` parts. */
export function listing(numbers, most = Infinity) {
  const runs = [];
  for (const value of numbers) {
    if (runs.at(-1)?.at(-1) === value - 1) runs.at(-1).push(value);
    else runs.push([value]);
  }
  const parts = runs.flatMap((run) => (run.length > 2 ? [run] : run.map((value) => [value])));
  const texts = parts.map((part) => (part.length > 1 ? `${part[0]}–${part.at(-1)}` : part[0]));
  const left = parts.slice(most).flat().length;
  return (texts.slice(0, most).join(", ") || "none") + (left ? ` +${left}` : "");
}

/** With the noun, since a lone number reads as a count. */
export function nameNodes(numbers, most) {
  const noun = ["", "node "][numbers.length] ?? "nodes ";
  return noun + listing(numbers, most);
}

/** As in "2 coasting, 1 down", for those of `names` that occur among `values`. */
export function tally(values, names) {
  return names
    .map((name) => [values.filter((value) => value === name).length, name])
    .filter(([count]) => count)
    .map((entry) => entry.join(" "))
    .join(", ");
}
