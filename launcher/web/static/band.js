// A bound as a band round an estimate, on an axis that a huge bound cannot blow up.

import { drawable } from "./figure.js";

const REACH = 2; // a bound beyond this many times the size of the curves is off the scale
const MARGIN = 0.06;

function extremes(rows) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of rows.flat())
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return low > high ? [low, high] : drawable([low, high]);
}

function median(values) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  return known[known.length >> 1] ?? 0;
}

/**
 * The `range` for `curves` and the typical one of each row of `bounds`, and whether each `fits`.
 * The range is undefined while there is nothing to draw.
 */
export function scale(curves, bounds) {
  const [low, high] = extremes(curves);
  if (low > high) return { fits: bounds.map(() => true) };
  const reach = REACH * Math.max(high - low, Math.abs(low), Math.abs(high));
  const typical = drawable(bounds.map(median));
  const fits = typical.map((bound) => bound <= reach || !reach);
  const room = Math.max(0, ...typical.filter((_, k) => fits[k]));
  const margin = room + (MARGIN * (high - low + 2 * room) || Math.abs(high) || 1);
  return { range: [low - margin, high + margin], fits };
}

/** The `x` and `y` of an outline for each stretch of ticks that has an estimate and a bound. */
export function outlines(start, middle, bound, [low, high]) {
  const near = (y) => Math.min(Math.max(y, 2 * low - high), 2 * high - low);
  const [x, y] = [[], []];
  let stretch = [];
  for (let k = 0; k <= middle.length; k++) {
    if (k < middle.length && middle[k] !== null && bound[k] !== null) stretch.push(k);
    else if (stretch.length) {
      const back = stretch.toReversed();
      x.push(...[...stretch, ...back].map((i) => start + i), null);
      y.push(...stretch.map((i) => near(middle[i] + bound[i])));
      y.push(...back.map((i) => near(middle[i] - bound[i])), null);
      stretch = [];
    }
  }
  return { x, y };
}
