// Numbers, durations, ticks and sets of nodes as short texts.

const PERIODS = [
  [86400, "days"],
  [3600, "h"],
  [60, "min"],
];

export function number(value) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size === 0 || (size >= 0.001 && size < 1e4)) return String(Number(value.toPrecision(3)));
  return value.toExponential(1).replace("e+", "e");
}

export function amount(value, unit) {
  return unit && value !== null ? `${number(value)} ${unit}` : number(value);
}

export const count = (many, noun) => `${many} ${noun}${many === 1 ? "" : "s"}`;

/** For a drawing, which cannot wrap a name. A number in it is left out whole, and never cut. */
export function shorten(text, most) {
  const letters = [...text];
  if (letters.length <= most) return text;
  const kept = letters.slice(0, most - 1).join("");
  const inNumber = /[-+.\de]/.test(letters[most - 1]);
  return `${inNumber ? kept.replace(/\d[-+.\de]*$/, "") : kept}…`;
}

/** The unit of an error over all states, which has one only if they all have the same. */
export function errorUnit({ names: { states } }) {
  return states.every(({ unit }) => unit === states[0].unit) ? states[0].unit : "";
}

export function duration(seconds) {
  if (seconds === null) return "–";
  const [size, unit] = PERIODS.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return seconds < 1 ? `${number(seconds * 1000)} ms` : `${number(seconds / size)} ${unit}`;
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

/** The labels of one or two nodes, or "" if they have none or there are more. */
export function labels({ names }, numbers) {
  const known = numbers.length > 2 ? [] : numbers.map((node) => names.nodes[node - 1]);
  return known.every(Boolean) ? known.map((label) => shorten(label, 24)).join(", ") : "";
}

/** As in "2 coasting, 1 down", for those of `names` that occur among `values`. */
export function tally(values, names) {
  return names
    .map((name) => [values.filter((value) => value === name).length, name])
    .filter(([many]) => many)
    .map((entry) => entry.join(" "))
    .join(", ");
}
