// A plot of chosen states or inputs. Each unit gets an axis of its own, one above the other.

import { byId } from "./dom.js";
import { PALETTE, draw, fitted, plain, textWidth } from "./figure.js";
import { shorten } from "./text.js";

const CAPTION = 20; // px above each axis
const SIDES = 90; // px of margin, left and right together

/**
 * `chosen` has a {name, unit} for each curve, and perhaps a `remark` for its caption. `build` gets
 * the indices into `chosen` that share an axis, and returns its {traces, range, shapes, note}.
 */
export function drawRows(name, chosen, { shapes, ...layout }, build) {
  const frame = byId(`plot-${name}`);
  const units = [...new Set(chosen.map(({ unit }) => unit))];
  frame.style.setProperty("--rows", units.length);
  const height = frame.clientHeight - layout.margin.t - layout.margin.b;
  const annotations = [];
  const traces = units.flatMap((unit, row) => {
    const members = chosen.flatMap((each, k) => (each.unit === unit ? [k] : []));
    const { traces, range, shapes: own = [], note } = build(members);
    const [axis, bottom] = [row ? row + 1 : "", 1 - (row + 1) / units.length];
    const top = 1 - row / units.length - CAPTION / height;
    layout[`yaxis${axis}`] = { domain: [bottom, top], range, nticks: units.length > 1 ? 4 : 6 };
    layout.xaxis.anchor = `y${axis}`;
    shapes.push(...own.map((shape) => ({ ...shape, yref: `y${axis}` })));
    const width = frame.clientWidth - SIDES;
    const place = { xref: "paper", yref: "paper", yanchor: "bottom", showarrow: false };
    Object.assign(place, { bgcolor: "#fffd", borderpad: 0 });
    const text = caption(chosen, members, width);
    annotations.push({ ...place, x: 0, xanchor: "left", y: top, text });
    if (note) {
      const corner = { x: 0, xanchor: "left", y: bottom };
      annotations.push({ ...place, ...corner, text: plain(fitted(note, width)) });
    }
    return traces.map((trace) => ({ ...trace, yaxis: `y${axis}` }));
  });
  draw(name, traces, { ...layout, shapes, annotations });
}

/** As in "angle, tilt (rad)", with each name in its curve's colour. */
function caption(chosen, members, width) {
  const { unit } = chosen[members[0]];
  const ending = unit ? ` (${shorten(unit, 12)})` : "";
  const each = (width - textWidth(ending)) / members.length - textWidth(", ");
  const names = members.map((k) => {
    const { name, remark = "" } = chosen[k];
    const text = textWidth(name + remark) <= each ? name + remark : fitted(name, each);
    return `<span style="color:${PALETTE[k]}">${plain(text)}</span>`;
  });
  return names.join(", ") + plain(ending);
}
