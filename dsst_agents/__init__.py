"""Decentralized secure state-tracking, after Mao and Tabuada.

The names in `__all__` are the public interface. They load on first use, so that a node process
imports nothing but numpy, pyzmq and msgpack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsst_agents.control.client import Connection, connect
    from dsst_agents.design.check import Check
    from dsst_agents.errors import DsstError, InputError, Unsolvable
    from dsst_agents.experiments.api import compare, sweep
    from dsst_agents.experiments.study import Study
    from dsst_agents.fitting.fitted import fit
    from dsst_agents.planning import check
    from dsst_agents.recording.run import Run, open_recording
    from dsst_agents.scenario import Scenario, load_scenario
    from dsst_agents.simulation import simulate
    from dsst_agents.ssr.reconstruct import Reconstruction, reconstruct

__all__ = [
    "Check",
    "Connection",
    "DsstError",
    "InputError",
    "Reconstruction",
    "Run",
    "Scenario",
    "Study",
    "Unsolvable",
    "check",
    "compare",
    "connect",
    "fit",
    "load_scenario",
    "open_recording",
    "reconstruct",
    "simulate",
    "sweep",
]

_HOMES = {
    "design.check": ("Check",),
    "errors": ("DsstError", "InputError", "Unsolvable"),
    "experiments.api": ("compare", "sweep"),
    "experiments.study": ("Study",),
    "fitting.fitted": ("fit",),
    "planning": ("check",),
    "recording.run": ("Run", "open_recording"),
    "control.client": ("Connection", "connect"),
    "scenario": ("Scenario", "load_scenario"),
    "simulation": ("simulate",),
    "ssr.reconstruct": ("Reconstruction", "reconstruct"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
