"""The attacks of the search that the product does not bundle. Each grows over `fade` ticks."""

import numpy as np


def _share(target, k):
    return min(1.0, (k + 1) / target.options.get("fade", 1))


def bias(target):
    return lambda k, honest: honest + _share(target, k) * target.size


def value(target):
    """Every reading is `size`, whatever the plant does."""
    return lambda k, honest: honest + _share(target, k) * (target.size - honest)


def trajectory(target):
    """The state is off by `size` A^(t - `since`) `direction`, whichever sensors tell it."""
    elapsed = target.tick - target.options["since"]
    offset = np.linalg.matrix_power(target.A, elapsed) @ target.options["direction"]

    def forge(k, honest):
        nonlocal offset
        lie, offset = target.size * target.C @ offset, target.A @ offset
        return honest + _share(target, k) * lie

    return forge
