"""Figures as short text, and the warning about a delay that was probably meant in another unit."""

from collections.abc import Sequence

_LISTED = 8  # nodes that are named before "and 5 more", to keep a message on one line
DELAY_KEYS = ("latency", "jitter", "delay")  # the settings of links and of samples that are times
# At the usual 50 Hz, every whole number of seconds reaches this.
_UNLIKELY_TICKS = 50


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.3g}"


def percent(share: float | None) -> str:
    """Format a share so that only exactly 1 shows as 100%, and only exactly 0 as 0%."""
    if share is None:
        return "-"
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"


def listed(items: Sequence[int | str]) -> str:
    """Format items as in "2, 3, 4", and count those beyond the first few."""
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more


def node_list(nodes: Sequence[int | str]) -> str:
    """Format nodes as in "node 2" or "nodes 2, 3"."""
    return f"node{'s' * (len(nodes) > 1)} {listed(nodes)}"


def one_of(nodes: Sequence[int | str]) -> str:
    """Format nodes as in "one of 2, 3 and 4"."""
    words = [str(node) for node in nodes]
    if len(words) > _LISTED + 1:
        words[_LISTED:] = [f"{len(words) - _LISTED} more"]
    return "one of " + " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def is_unlikely(seconds: float, dt: float) -> bool:
    """Tell whether to warn. A delay below a second is believed, however fast the plant is."""
    return seconds >= max(1.0, _UNLIKELY_TICKS * dt)


def describe_unlikely(key: str, seconds: float, dt: float) -> str:
    return (
        f"The {key} is {seconds:g} seconds, or {seconds / dt:,.0f} ticks. A bare number is in "
        f"seconds; for milliseconds, write {seconds:g}ms."
    )
