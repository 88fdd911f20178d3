// What the page shows. The user's picks win; the rest follows the most urgent fault.

// The kinds of incident that point at a sensor or a state.
const AT_FAULT = ["failure", "promise", "outside-bound", "sensor", "one-of"];

export const WINDOWS = [100, 250, 500, 1000, 2000];

/** The node, reading and state that an incident points at, as far as it does. */
export function atFault(run, { nodes, reading, state }) {
  const owner = run.sensors.findIndex((rows) => rows.includes(reading)) + 1 || nodes[0];
  return { ...(owner && { node: owner, reading }), ...(state && { states: [state] }) };
}

export class View {
  /** One object for the life of the page, so that a handler always reads the present choice. */
  choice = {};
  #run;
  #usual;
  #followed = {};
  #picked = {};
  #key;

  constructor(run) {
    const limited = run.limits.flatMap((limit, k) => (limit === null ? [] : [k + 1]));
    this.#run = run;
    this.#key = `dsst ${run.id}`;
    this.#usual = {
      node: run.controllers[0] ?? 1,
      link: null,
      reading: null,
      states: [...new Set([...limited, 1, 2])].slice(0, Math.min(2, run.n)),
      applied: [1, 2, 3].slice(0, run.inputs),
      inputs: [1, 2, 3].slice(0, run.unknown_inputs),
      window: 500,
      allIncidents: false,
      scroll: 0,
      fields: {},
    };
    try {
      this.#picked = JSON.parse(sessionStorage.getItem(this.#key)) ?? {};
    } catch {
      // A browser may refuse storage. The page then starts afresh at each load.
    }
    this.#settle();
  }

  pick(change) {
    Object.assign(this.#picked, "node" in change ? { link: null, reading: null } : {}, change);
    this.#settle();
    try {
      sessionStorage.setItem(this.#key, JSON.stringify(this.#picked));
    } catch {
      // As above.
    }
  }

  /** `incidents` come most urgent first. With `keepNode`, only the states follow. */
  follow(incidents, keepNode) {
    const faults = incidents.filter(({ kind }) => AT_FAULT.includes(kind));
    const wanted = Object.assign({}, ...faults.map((each) => atFault(this.#run, each)).reverse());
    const { node, reading } = this.choice;
    this.#followed = keepNode ? { ...wanted, node, reading } : wanted;
    this.#settle();
  }

  #settle() {
    Object.assign(this.choice, this.#usual, this.#followed, this.#picked);
    const rows = this.#run.sensors[this.choice.node - 1];
    if (!rows.includes(this.choice.reading)) this.choice.reading = rows[0] ?? null;
  }
}
