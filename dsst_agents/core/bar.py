"""A progress bar for a call from Python. It is plain text, so a notebook needs no widgets."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET = 2.0  # seconds before it appears, so that a quick call prints nothing


@contextmanager
def late_bar(
    name: str, total: int | None, wanted: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yields the function that counts ticks. `wanted` None: where somebody is likely to watch."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not wanted:
        yield lambda ticks: None
        return
    from tqdm import tqdm

    with tqdm(desc=name, total=total, unit="tick", delay=_QUIET) as bar:
        yield bar.update
