"""Directed networks, and plug-ins that show what they are given."""

import numpy as np

from dsst_agents.plugin import Estimator
from tests.plants import document, rotation

NOISE = {"measurement": 0.01, "process": 0.002}


def ring(p):
    return {"edges": [[i, i % p + 1] for i in range(1, p + 1)], "directed": True}


def oscillator(graph, p=6, s=1, **options):
    """An oscillator that each of p sensors sees from another angle."""
    angles = np.pi * np.arange(p) / p
    C = np.column_stack([np.cos(angles), np.sin(angles)])
    plant = {"x0": [1, 0], "x0_limit": 3, "noise": NOISE, **options.pop("plant", {})}
    return document(rotation(0.05), C, s, graph, plant=plant, **options)


class Chatter(Estimator):
    """Sends random numbers now and then, and reports its first draw and the sum that it got."""

    def __init__(self, model, design, node, tick):
        self.first = self.rng.random()
        super().__init__(model, design, node, tick)
        self.total = 0.0

    def exchange(self, tick, phase, samples, heard):
        assert tuple(heard.arrived) == self.model.in_neighbours[self.node]
        self.total += sum(each.value[0] for come in heard.arrived.values() for each in come)
        if self.rng.random() < 0.3:
            return {j: self.rng.random(3) for j in self.model.out_neighbours[self.node]}

    def estimate(self):
        return [self.first, self.total]
