"""Why nodes are lost, or soon may be, from what the monitor knows and no node does."""

from dsst_agents.protocol.reports import REASON_TEXT, Reason
from dsst_agents.protocol.status import RunStatus
from launcher.display.wording import listing, name_nodes


def under_attack(status: RunStatus) -> list[int]:
    """The spoofed nodes. The events are ahead of the truth, and see through a flapping attack."""
    nodes = set(status.get("spoofed", ()))
    for event in status.get("events", ()):
        nodes = (nodes | set(event.get("spoof", ()))) - set(event.get("clear", ()))
    return sorted(nodes)


def too_many_spoofed(status: RunStatus, s: int) -> str:
    """Empty unless there are."""
    nodes = under_attack(status)
    if len(nodes) <= s:
        return ""
    newest = [node for event in status.get("events", ()) for node in event.get("spoof", ())]
    order = dict.fromkeys(node for node in (*newest[::-1], *nodes) if node in nodes)
    surplus = " ".join(map(str, sorted(list(order)[: len(nodes) - s])))
    return (
        f"Spoofed: {name_nodes(nodes)}. That is more than s = {s} (security.max_attacked), so "
        f"nodes may go lost, or track a lie. `dsst clear {surplus}` brings it back to {s}."
    )


def caution(status: RunStatus, s: int) -> str:
    """Empty if all is well. It has no counts, so that it changes only when the cause does."""
    surplus = too_many_spoofed(status, s)
    reasons = {node["reason"] for node in status["nodes"] if node["status"] == "lost"} - {""}
    if status.get("diagnosis") and not surplus:  # which says more
        reasons.discard(REASON_TEXT[Reason.UNEXPLAINED])
    parts = [f"Nodes are lost: {'; '.join(sorted(reasons))}." if reasons else "", surplus]
    if REASON_TEXT[Reason.TOO_FEW] in reasons:
        if down := [node["id"] for node in status["nodes"] if node["status"] == "down"]:
            parts.append(f"Down: {name_nodes(down)}.")
        ends = ((link["from"], link["to"]) for link in status.get("links", ()) if link["cut"])
        if cut := sorted({(min(pair), max(pair)) for pair in ends}):
            parts.append(f"Cut: {listing(list(map(list, cut)))}.")
    return " ".join(filter(None, parts))
