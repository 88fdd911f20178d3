"""Figures as short text."""

from collections.abc import Sequence

_LISTED = 8


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.3g}"


def percent(share: float | None) -> str:
    """Rounded towards a half, so that only all is 100% and only none is 0%."""
    if share is None:
        return "-"
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"


def one_of(nodes: Sequence[int]) -> str:
    """As in "one of 2, 3 and 4"."""
    words = [str(node) for node in nodes]
    if len(words) > _LISTED + 1:
        words[_LISTED:] = [f"{len(words) - _LISTED} more"]
    return "one of " + " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
