"""How many nodes must say a thing before the plant or the monitor believes it."""


def most_liars(s: int, p: int) -> int:
    """Return how many of p nodes may agree on a lie. One more is believed.

    That is s, and one even if s is 0, so that no single node decides anything for the others.
    """
    return min(max(s, 1), p - 1)
