"""Calling a user's tracker and decoder once before a run, so that a mistake shows at once."""

import numpy as np

from dsst_agents.core.plugins import load_plugin
from dsst_agents.estimators.window.averaging import Averaging, exchanges_of
from dsst_agents.estimators.window.decoder import proposer
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.geometry import Geometry


def try_plugins(design: Design) -> None:
    """Raises PluginError."""
    if ":" in design.tracker:
        _try_tracker(Geometry(design))
    if decoder := proposer(design):
        geometry = Geometry(design)
        T = geometry.blocks(geometry.sensors, 0).problem.T
        w = T @ np.random.default_rng(0).normal(size=T.shape[2])
        w[: design.s] *= 2  # those blocks lie
        if T.size:
            decoder(T.copy(), w, design.s)


def _try_tracker(geometry: Geometry) -> None:
    """Two ticks at node 1, to which its neighbours send what a tracker at rest would."""
    design = geometry.design
    factory = load_plugin(design.tracker, design.plugin_path)
    exchanges = exchanges_of(factory, design.tracker)
    averaging, neighbours = Averaging(geometry, 0, factory), tuple(design.neighbours[0])
    for tick in range(2):
        for phase in range(exchanges):
            averaging.exchange(tick, phase, neighbours)
            for other in neighbours:
                averaging.receive(other, tick, phase, np.zeros(geometry.columns.shape))
    averaging.total(1)
