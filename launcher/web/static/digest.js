// What several parts of the page need to know about a status, worked out once.

export const STATUSES = ["tracking", "unverified", "starting", "coasting", "lost", "down"];
export const HEALTHS = ["good", "unknown", "degraded", "silent", "cut"]; // from best to worst

export const linkKey = (i, j) => `${Math.min(i, j)}-${Math.max(i, j)}`;

export function digest(status) {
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
  return { ...status, accusers, edges };
}
