"""The sizes to which the rounding in equation (3) is proportional.

A state is *hidden* if no reading depends on it, at once or through other states: C and A have
exact zeros there. Its size, of which only `x0_limit` may be known, is never rounded into a
reading. So it has a scale of its own, and widens no test.
"""

from typing import NamedTuple


class Scales(NamedTuple):
    """Powers of two above the largest state that is not hidden, and above the largest of all."""

    seen: float = 0.0
    hidden: float = 0.0


Scale = float | Scales  # a number stands for both
