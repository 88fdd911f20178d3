// What several parts of the page need to know about a status, worked out once.

export const STATUSES = ["tracking", "unverified", "starting", "coasting", "lost", "down"];
export const DOUBTS = ["outside its bound", "stale", "above the alert limit"];
export const HEALTHS = ["good", "unknown", "degraded", "silent", "cut"]; // from best to worst

export const partName = (k) => (k < 26 ? String.fromCharCode(65 + k) : `#${k + 1}`);

/** What is going on now is never put behind what has ended. Otherwise the order stays. */
export function presentFirst(incidents) {
  const past = ({ kind, ongoing }) => !ongoing && kind !== "failure";
  return incidents.toSorted((a, b) => past(a) - past(b));
}

export const linkKey = (i, j) => `${Math.min(i, j)}-${Math.max(i, j)}`;

/** The [sender, receiver] of a link that has only one direction, or else undefined. */
export const onlyWay = (run, ends) =>
  run.absent_directions.find(([i, j]) => ends.includes(i) && ends.includes(j))?.toReversed();

/** As in "1–2", or "2→1" for a link that has only that direction. */
export const linkName = (run, ends) => onlyWay(run, ends)?.join("→") ?? ends.join("–");

/** A node's status, unless that would claim more than is so. */
function look(run, node, stale) {
  if (node.captured && node.status !== "down") return "captured";
  if (node.status === "unverified" && stale) return "stale";
  if (node.status !== "tracking" && node.status !== "coasting") return node.status;
  if (node.bound !== null && node.error > node.bound) return "outside its bound";
  if (node.status === "coasting") return node.status;
  if (stale) return "stale";
  return node.bound > (run.alert_limit ?? Infinity) ? "above the alert limit" : node.status;
}

export function digest(run, status) {
  const nodes = status.nodes.map((node) => ({ ...node, look: look(run, node, status.stale) }));
  const split = status.incidents.find(({ kind, ongoing }) => kind === "split" && ongoing);
  const accusers = new Map(); // by suspect
  for (const node of status.nodes) {
    for (const suspect of node.suspects) {
      if (!accusers.has(suspect)) accusers.set(suspect, []);
      accusers.get(suspect).push(node.id);
    }
  }
  const edges = new Map(); // a link is as healthy as its worse direction
  for (const link of status.links) {
    const key = linkKey(link.from, link.to);
    const edge = edges.get(key) ?? { health: "good", directions: [] };
    edge.directions.push(link);
    if (HEALTHS.indexOf(link.health) > HEALTHS.indexOf(edge.health)) edge.health = link.health;
    edges.set(key, edge);
  }
  const failed = status.failed_at !== null;
  const uncovered = status.captured.some((node) => !status.signed || status.trusted.includes(node));
  return { ...status, nodes, parts: split?.parts ?? [], failed, uncovered, accusers, edges };
}
