// The drawing of the network, and its legend.

import { DOUBTS, STATUSES, linkKey, onlyWay, partName } from "./digest.js";
import { byId, html, render, setAttributes, setText, svg } from "./dom.js";
import { shorten } from "./text.js";

// Outlines for a node of radius 1.
const CIRCLE = "M-1 0A1 1 0 1 0 1 0A1 1 0 1 0-1 0";
const SHAPES = {
  tracking: CIRCLE,
  unverified: "M-.55-.95H.55L1.1 0 .55 .95H-.55L-1.1 0Z",
  starting: "M0-1.1 1.05-.34 .65 .89H-.65L-1.05-.34Z",
  coasting: "M0-1.22 1.22 0 0 1.22-1.22 0Z",
  lost: "M0-1.4 1.3 .8H-1.3Z",
  down: "M-.88-.88H.88V.88H-.88Z",
  "outside its bound": "M0 1.4 1.3-.8H-1.3Z",
  stale: CIRCLE,
  captured: "M0-1.3 .38-.92H.92V-.38L1.3 0 .92 .38V.92H.38L0 1.3-.38 .92H-.92V.38L-1.3 0-.92-.38V-.92H-.38Z",
  "above the alert limit": "M-1.15-.7H1.15L.8 .8H-.8Z",
};
const BOLT = "M1.35-2 .45-.85H.98L.72-.05 1.72-1.23H1.18L1.6-2Z";
const CROSS = "M-5-5 5 5M-5 5 5-5";
const ARROW = "M0 0-11 4.5V-4.5Z"; // px; it points along x
const LARGEST = 17; // px, a node's radius
const NUMBERED = 6.5; // the smallest radius that holds a number
const BADGED = 10; // a smaller node gets its ring and bolt at this size
const LABELLED = 30; // nodes; with more, labels are in tooltips only
const DENSE = 60; // links

function marks(status) {
  return svg(
    "g",
    {},
    svg("circle", { class: "halo", r: 1.65 }),
    svg("circle", { class: "ring", r: 1.42 }),
    svg("path", { class: "shape", d: SHAPES[status] ?? "" }),
    svg("path", { class: "bolt", d: BOLT }),
  );
}

export function statusIcon(status, more = {}) {
  const attributes = { class: "icon", viewBox: "-1.6 -1.6 3.2 3.2", "aria-hidden": true };
  return svg("svg", { ...attributes, "data-look": status, ...more }, marks(status));
}

function legend(run, doubts) {
  const line = svg.bind(null, "line", { class: "wire", x1: -11, x2: 11 });
  const linkIcon = (health) =>
    svg(
      "svg",
      { class: "icon", viewBox: "-11 -11 22 22", "aria-hidden": true },
      svg("g", { "data-health": health }, line(), svg("path", { class: "cross", d: CROSS })),
    );
  const boltOnly = { "data-spoofed": true, viewBox: "-.1 -2.2 2.4 2.4" };
  const possible = STATUSES.filter((status) => status !== "unverified" || !run.certifies);
  const entries = [
    ...[...possible, ...doubts, "captured"].map((status) => [statusIcon(status), status]),
    [statusIcon("", boltOnly), "spoofed"],
    [statusIcon("", { "data-suspected": true }), "suspected"],
    ...["good", "degraded", "silent", "cut"].map((health) => [linkIcon(health), `${health} link`]),
  ];
  return entries.map((entry) => html("li", {}, ...entry));
}

export class Network {
  #run;
  #nodes;
  #links;
  #ways;

  /** `choose` is called with {node} or {link}. */
  constructor(run, choose) {
    this.#run = run;
    this.#ways = run.edges.map((ends) => onlyWay(run, ends));
    this.#links = run.edges.map((ends, k) => linkElement(ends, this.#ways[k], choose));
    this.#nodes = run.names.nodes.map((label, k) =>
      nodeElement(k + 1, run.p <= LABELLED ? label : "", choose),
    );
    const drawing = byId("network");
    drawing.classList.toggle("dense", run.edges.length > DENSE);
    byId("network-card").classList.toggle("crowded", run.p > LABELLED);
    for (const element of [...this.#links, ...this.#nodes]) drawing.append(element);
    new ResizeObserver(([{ contentRect }]) => this.#place(contentRect)).observe(byId("canvas"));
  }

  #place({ width, height }) {
    const { positions, edges } = this.#run;
    const upright = height > width; // the layout lies flat; a tall box gets it turned
    const unit = positions.map(([x, y]) => (upright ? [y, x / 1.2] : [x / 1.2, y]));
    const margin = this.#run.p <= LABELLED ? 44 : 18;
    const points = unit.map(([x, y]) => [
      margin + x * (width - 2 * margin),
      margin + y * (height - 2 * margin),
    ]);
    const radius = Math.max(2.5, Math.min(LARGEST, 0.38 * spacing(points)));
    byId("network").style.setProperty("--badges", Math.max(1, BADGED / radius));
    points.forEach(([x, y], k) => {
      const [, shapes, digits, label, role] = this.#nodes[k].children;
      this.#nodes[k].setAttribute("transform", `translate(${x} ${y})`);
      shapes.setAttribute("transform", `scale(${radius})`);
      const size = Math.min(14, radius * (k < 99 ? 1.1 : k < 999 ? 0.85 : 0.65));
      digits.setAttribute("font-size", radius < NUMBERED ? 0 : size);
      label.setAttribute("y", 1.45 * radius + 6);
      role.setAttribute("y", -1.45 * radius - 9);
    });
    edges.forEach(([i, j], k) => {
      const [[x1, y1], [x2, y2]] = (this.#ways[k] ?? [i, j]).map((end) => points[end - 1]);
      const [, target, wire, cross, arrow] = this.#links[k].children;
      // The tip stops short of the receiver's ring, and shrinks with the nodes.
      const degrees = (Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI;
      const turn = `translate(${x2} ${y2}) rotate(${degrees})`;
      const size = Math.max(0.45, radius / LARGEST);
      arrow?.setAttribute("transform", `${turn} translate(${-1.45 * radius}) scale(${size})`);
      for (const line of [target, wire]) setAttributes(line, { x1, y1, x2, y2 });
      cross.setAttribute("transform", `translate(${(x1 + x2) / 2} ${(y1 + y2) / 2})`);
    });
  }

  update(state, choice) {
    const doubts = DOUBTS.filter((doubt) => state.nodes.some((node) => node.look === doubt));
    render(byId("legend"), doubts, () => legend(this.#run, doubts));
    const parts = new Map(state.parts.flatMap(({ nodes }, k) => nodes.map((node) => [node, k])));
    const roomy = this.#run.p <= LABELLED;
    state.nodes.forEach((node, k) => {
      const element = this.#nodes[k];
      const suspected = state.accusers.has(node.id);
      const part = parts.has(node.id) && partName(parts.get(node.id));
      const controls = this.#run.controllers.includes(node.id) && "controller";
      const remarks = [node.look, node.spoofed && "spoofed", suspected && "suspected"];
      const captured = node.captured && node.look !== "captured" && "captured"; // and down
      remarks.push(captured, controls, part && `part ${part}`);
      const name = `Node ${node.id} ${this.#run.names.nodes[k]}`.trim();
      setAttributes(element, {
        "data-status": node.status,
        "data-look": node.look,
        "data-spoofed": node.spoofed,
        "data-captured": node.captured,
        "data-suspected": suspected,
      });
      setText(element.firstChild, `${name}: ${remarks.filter(Boolean).join(", ")}`);
      const roles = [captured || controls, part && (roomy ? `part ${part}` : part)];
      setText(element.lastChild, roles.filter(Boolean).join(", "));
      setAttributes(element.querySelector(".shape"), { d: SHAPES[node.look] });
      element.classList.toggle("chosen", !choice.link && node.id === choice.node);
    });
    const chosen = choice.link && linkKey(...choice.link);
    this.#run.edges.forEach((ends, k) => {
      const [element, key] = [this.#links[k], linkKey(...ends)];
      const { health, directions } = state.edges.get(key);
      const flap = directions.find((way) => way.flap)?.flap;
      const remark = flap ? `, cut for ${flap} ticks in every ${2 * flap}` : "";
      setAttributes(element, { "data-health": health });
      setText(element.firstChild, `Link ${this.#ways[k]?.join("→") ?? key}: ${health}${remark}`);
      element.classList.toggle("chosen", key === chosen);
      element.classList.toggle("near", health === "good" && !chosen && ends.includes(choice.node));
    });
  }
}

function nodeElement(node, label, choose) {
  const onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    choose({ node });
  };
  const onclick = () => choose({ node });
  return svg(
    "g",
    { class: "node", "data-node": node, role: "button", tabindex: 0, onclick, onkeydown },
    svg("title"),
    marks("down"),
    svg("text", { class: "number" }, node),
    svg("text", { class: "label" }, shorten(label, 14)),
    svg("text", { class: "role" }),
  );
}

function linkElement(link, way, choose) {
  return svg(
    "g",
    { class: "link", "data-link": linkKey(...link), onclick: () => choose({ link }) },
    svg("title"),
    svg("line", { class: "target" }),
    svg("line", { class: "wire" }),
    svg("path", { class: "cross", d: CROSS }),
    ...(way ? [svg("path", { class: "arrow", d: ARROW })] : []),
  );
}

/** The distance to the nearest other node, among the more crowded nodes. */
function spacing(points) {
  const nearest = points.map(([x, y], i) =>
    points.reduce((least, [u, v], j) => {
      return i === j ? least : Math.min(least, (x - u) ** 2 + (y - v) ** 2);
    }, Infinity),
  );
  return Math.sqrt(nearest.sort((a, b) => a - b)[Math.floor(points.length / 10)]);
}
