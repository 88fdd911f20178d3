"""`Run`, the result of a simulation or a recording, and `open_recording`."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.declared import declared
from dsst_agents.errors import InputError
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording import notebook, readings
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.export import export, flat_columns
from dsst_agents.recording.format import read_chunks, read_meta
from dsst_agents.recording.measures import STATUS_NAMES
from dsst_agents.recording.summary import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Run(RunArrays):
    """The result of `simulate` or `open_recording`: the truth and every node's estimates.

    The run has T ticks, p nodes and n states. In the arrays, index i is node i + 1.

    Attributes
    ----------
    ticks : int
        T.
    time : T
        Each tick's time, in seconds.
    speed : T
        The plant's seconds in one of the wall clock's, at each tick; NaN without deadlines.
    x, y : T x n and T x rows of C
        The true state and what the sensors read; NaN where not known.
    corrected, corrected_bound : T x rows of C
        What each sensor should have read, by the best estimate, and how far an honest reading may
        be from that. NaN where no node has an estimate, or a bound.
    u, d : T x inputs and T x unknown inputs
        The input applied, and the true unknown input; NaN where not known.
    command_age : T
        In a closed loop, the ticks since the estimate that `u` came from; -1 without a command.
    excess : T x (n + readings)
        How far `plant.actual` went beyond the model and its declared errors: in the step that led
        to each state, and then in each reading. It is 0 where they cover it.
    estimate, state_bound : T x p x n
        Each node's estimate, and its bound on each entry of the error; NaN where it has none.
    input_estimate : T x p x unknown inputs
        Each node's estimate of `d`; NaN where it has none.
    W, b, eta : T x p x rows of D x m
        The paper's variables, each only if `estimator.record` lists it. They come with
        `compression`, which is D, and `window_basis`, which is N x m.
    error, bound, residual : T x p
        The 2-norm of a node's error, its bound on that, and its sanity check's residual over the
        tolerance.
    status, status_code, reason : T x p
        A node's status as a string and as a `Status`, and the `Reason` for it.
    premise : T x p
        What the node's bound rests on, as a `Premise`.
    spoofed, missed : T x p, Boolean
        The node's sensors were spoofed; it finished the tick after the next was due.
    captured : T x p, Boolean
        The node was captured. The arrays still hold what it reported.
    honest : Run
        The same run, in which a node is `down` and has no estimate while it is captured. The
        summary and the plots judge this.
    suspected, alive : T x p x p, Boolean
        Node i suspects node j; it believes j alive. Built on first use, like `status` and `error`.
    one_of : T x p x p, Boolean
        Node i finds that at least one of the nodes marked lies, and cannot tell which. Also built
        on first use. In a run that never has one it takes no memory, and is read-only.
    forgers, two_faced : T x p x p, Boolean
        Under `security.signed`: node i got from its neighbour j a sample that its source had not
        signed; it holds two readings that j signed for one tick. Built like `one_of`.
    events : list of dict
        What was done to the run, by tick, each with its ``origin``.
    links : dict
        Totals of each link by (sender, receiver), from 1. Sender None is no known neighbour.
    plant_missed : int
        Deadlines that the plant missed.
    plant_stalled : float
        Seconds of the plant's time for which it fell too far behind to catch up, or was paused.
    ended : bool
        False if the run is still going, or its recording was cut short.
    late_samples : p
        How many of each node's samples came too late for its estimator to use.
    payloads, payload_bytes : p, or None
        The arrays that each node's plug-in or rival sent, one for each receiver, and their bytes.
    failures : list of str
        What went wrong with the run itself, such as a process that crashed.
    notes : list of str
        Damage found while reading.
    meta : dict
        The run's settings, its scenario and its `check`.
    """

    @property
    def corrected(self) -> Array:
        return self._corrected[0]

    @property
    def corrected_bound(self) -> Array:
        return self._corrected[1]

    @cached_property
    def _corrected(self) -> tuple[Array, Array]:
        model = declared(self.meta)
        return readings.corrected(self, model and model.under(0, self.u))

    def summary(self) -> Summary:
        """Return the verdict and the figures as a dict, as ``dsst summary --json`` prints them."""
        return summarize(self)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Export the run to a file.

        Parameters
        ----------
        path : path
            The suffix selects the format: .npz, .mat, .csv, or .yaml for a scenario.
        force : bool
            Whether to replace a file that exists.
        """
        export(self, Path(path).expanduser(), force)

    def to_dataframe(self) -> "DataFrame":
        """Return the CSV export as a pandas data frame, with a row for each tick and node."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_dataframe needs pandas; pip install pandas") from None
        return pandas.DataFrame(flat_columns(self))

    def plot(self, node: int | None = None) -> "Figure":
        """Return a matplotlib figure of a node's estimate, error, bound, suspects and the input.

        Parameters
        ----------
        node : int, optional
            The node, counted from 1. The default is a controlling node, or else the first that
            was never captured.
        """
        return notebook.figure(self, node)

    def _repr_html_(self) -> str:
        return notebook.html(self.summary())

    def __repr__(self) -> str:
        text = f"<Run {self.meta.get('name', '')!r}: {self.ticks} ticks, {self.meta['p']} nodes"
        if self.ticks:
            counts = np.bincount(self.status_code[-1, ~self.captured[-1]])
            parts = [f"{count} {STATUS_NAMES[code]}" for code, count in enumerate(counts) if count]
            parts += [f"{self.captured[-1].sum()} captured"] * bool(self.captured[-1].any())
            text += f"; at the end {', '.join(parts)}"
        return text + ">"


def open_recording(folder: str | os.PathLike[str]) -> Run:
    """Read a recording. Its run may still be going, or may have been cut short by a crash.

    Parameters
    ----------
    folder : path
        The folder that ``dsst run`` or ``dsst simulate --out`` wrote.

    Returns
    -------
    Run

    Examples
    --------
    >>> open_recording("first").ended  # after `dsst simulate paper-ring --out first`
    True
    """
    folder = Path(folder)
    meta = read_meta(folder)
    try:
        return Run(meta, read_chunks(folder))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"{folder} is damaged: its segments do not fit its description ({error}); "
            "restore the folder's files from one run"
        ) from error
    except MemoryError:
        raise InputError(f"{folder} is too large for this machine's memory") from None
