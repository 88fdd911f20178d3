"""Recognising the systems of python-control and scipy, without importing either."""

from collections.abc import Mapping


def is_system(value: object) -> bool:
    """Tell whether this is a linear state-space object."""
    return not isinstance(value, Mapping) and all(hasattr(value, name) for name in "ABCD")


def is_nonlinear_system(value: object) -> bool:
    """Tell whether this is python-control's `NonlinearIOSystem`."""
    return all(hasattr(value, name) for name in ("dynamics", "output", "nstates", "isctime"))
