"""Reporting the progress of a long computation, as named steps or as a bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET = 2.0  # seconds before the bar appears, so that a quick call prints nothing
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def announce(step: str) -> None:
    """Tell the listener, if any, that a step begins. Word it like "finding the modes"."""
    if listener := _listener.get():
        listener(step)


def is_heard() -> bool:
    return _listener.get() is not None


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def late_bar(
    name: str, total: int | None, wanted: bool | None, unit: str = "tick"
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. By default it shows in terminals and notebooks."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not wanted:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=name, total=total, unit=unit, delay=_QUIET) as bar:
        yield bar.update
