// The recent ticks that the plots show. Only ticks that are new are asked for.

import { read } from "./api.js";

const ONE = ["error", "disagreement", "bound", "tracking", "reporting", "residual", "time"];
// A row for each state, input, sensor or row of D.
const SEVERAL = [
  ...["x", "estimate", "lowest", "highest", "state_bound"],
  ...["u", "d", "input_estimate", "y", "sensor_residual", "corrected", "corrected_bound"],
  ...["W", "b", "eta"],
];

export class Series {
  /** Ticks from `start` up to `stop`, shaped like an answer of /api/history. */
  data = null;
  #key = "";

  async update(status, { node, states, applied, inputs, window }) {
    const key = JSON.stringify([status.recording, node, states, applied, inputs, window]);
    const known = key === this.#key ? this.data : null;
    const since = Math.max(0, status.tick - window, known?.stop ?? 0);
    const lists = Object.entries({ states, applied, inputs }).filter(([, list]) => list.length);
    const chosen = Object.fromEntries(lists.map(([name, list]) => [name, list.join(",")]));
    const fresh = await read("history", { since, node, ...chosen });
    if (!known || fresh.start - known.stop >= window) this.data = fresh;
    else if (fresh.stop > known.stop) this.data = join(known, fresh, window);
    this.#key = key;
  }
}

function join(known, fresh, window) {
  const gap = Array(fresh.start - known.stop).fill(null);
  const extend = (before, after) => before.concat(gap, after).slice(-window);
  const joined = { ...fresh, start: Math.max(known.start, fresh.stop - window) };
  for (const name of ONE) if (name in fresh) joined[name] = extend(known[name], fresh[name]);
  for (const name of SEVERAL.filter((each) => each in fresh))
    joined[name] = fresh[name].map((row, k) => extend(known[name][k], row));
  return joined;
}
