"""After He, Ren, Sandberg and Johansson, "How to secure distributed filters under sensor attacks".

With each node's C_i scaled to norm 1,

    nu = y_i - C_i A x_i,      x_i <- A x_i + min(1, beta / |nu|) C_i' nu
    then L times:              x_i <- x_i - alpha sum_j (x_i - x_j)
    alpha = 2 / (lambda_2 + lambda_max)

A lie moves an estimate by at most beta a tick, so the error does not grow with it. The last of the
L rounds is completed at the next tick, when its messages have come.
"""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from dsst_agents.estimators.rivals import gains
from dsst_agents.estimators.rivals.listening import needs_two_way_links, states_among
from dsst_agents.plugin import Array, Estimator, Message, Model

_LEFT = 0.1  # of the disagreement, after the default number of rounds
_MOST_ROUNDS = 64  # the runtime's limit on exchanges
_MOST_FLOATS = 2_000_000  # in the sums over all sets of s sensors
_LATEST = 100  # ticks by which a sample may be late


def _unit(C: Array) -> tuple[Array, float]:
    size = float(np.linalg.norm(C, 2)) if C.any() else 1.0
    return C / size, size


def _outvoting(model: Model) -> float:
    """lambda_0, the least eigenvalue of sum C_i'C_i without any s sensors; or a lower limit."""
    grams = np.array([unit.T @ unit for unit, _ in map(_unit, model.C.values())])
    s, total = model.s, grams.sum(axis=0)
    if math.comb(len(grams), s) * total.size > _MOST_FLOATS:
        return float(np.linalg.eigvalsh(total)[0]) - s
    left = [total - grams[list(out)].sum(axis=0) for out in combinations(range(len(grams)), s)]
    return float(np.linalg.eigvalsh(left).min())


class Saturated(Estimator):
    """A distributed filter with a saturated innovation, followed by rounds of consensus."""

    options: ClassVar = {"beta": None, "rounds": None, "reach": None}

    @classmethod
    def design(cls, model: Model) -> dict[str, Any]:
        p, spectrum = len(model.C), np.linalg.eigvalsh(model.laplacian)[1:]
        alpha = 2 / (spectrum[0] + spectrum[-1]) if spectrum.any() else 0.0
        contraction = float(np.abs(1 - alpha * spectrum).max(initial=0.0))
        radius = float(np.abs(np.linalg.eigvals(model.A)).max())
        needed = math.log(_LEFT / max(radius, 1)) / math.log(np.clip(contraction, 1e-9, 1 - 1e-9))
        # One more, since the estimate is reported before the last
        usual = model.exchanges if model.exchanges > 1 else min(math.ceil(needed) + 1, _MOST_ROUNDS)
        rounds = gains.option(model, "rounds", usual)
        # Three standard deviations of what an honest sensor shows
        noise = max(R.trace() / _unit(model.C[i])[1] ** 2 for i, R in model.R.items())
        floor = gains.PRECISION * gains.usual_reach(model)
        lambda_0 = _outvoting(model)
        speed = (lambda_0 - model.s) / p
        return {
            "exchanges": int(rounds) if rounds == int(rounds) else rounds,
            "alpha": alpha,
            "beta": gains.option(model, "beta", max(floor, 3 * math.sqrt(noise + model.Q.trace()))),
            "lambda_0": lambda_0,
            "radius": radius,
            "rate": radius * contraction**rounds,
            # Half as fast as the honest sensors could follow
            **gains.start(model, speed, 1 - (max(speed, 0) + 1 - radius) / 2),
        }

    @classmethod
    def check(cls, model: Model, design: Mapping[str, Any]) -> list[str]:
        if model.directed:
            return needs_two_way_links("saturated")
        problems, margin = [], design["lambda_0"] - model.s
        if design["radius"] >= 1 - 1e-9 and margin <= 1e-9:
            problems.append(
                "The tracker saturated needs the honest sensors to outweigh the liars in every "
                "direction, at a single tick: without any s of them, the least eigenvalue of "
                f"sum C_i'C_i must exceed {model.s}, and it is {max(design['lambda_0'], 0):.3g}. "
                "Add sensors on the states that are only seen through A."
            )
        elif design["radius"] - 1 >= max(margin, 0) / len(model.C):
            problems.append("The plant grows faster than saturated can follow; sample faster.")
        if design["rate"] >= 1:
            problems.append(
                f"With {design['exchanges']} rounds of consensus, the disagreement of saturated "
                f"grows by {design['rate']:.4g} a tick. Give it more, or connect the graph better."
            )
        return problems

    @classmethod
    def notes(cls, model: Model, design: Mapping[str, Any]) -> list[str]:
        return gains.reach_note(model)

    def __init__(self, model: Model, design: Mapping[str, Any], node: int, tick: int) -> None:
        super().__init__(model, design, node, tick)
        self._design = design
        self._C, self._size = _unit(model.C[node])
        self._x, self._tick = np.zeros(len(model.A)), tick
        self._priors: dict[int, Array] = {}  # by tick, for late samples
        self._joining = gains.Joining(tick)

    def exchange(
        self, tick: int, phase: int, samples: Mapping[int, Array], heard: Mapping[int, Message]
    ) -> Array | None:
        model, design = self.model, self._design
        self._x = model.advance(self._x, self._tick, tick)
        self._tick, step = tick, tick * design["exchanges"] + phase
        fresh = [each for each in states_among(heard, model, tick).values() if each.fresh]
        others = [model.advance(each.value, each.tick, tick) for each in fresh]
        self._x = self._joining.start(self._x, others)
        alpha = design["alpha"]
        timely = sum(each.tick * design["exchanges"] + each.phase == step - 1 for each in fresh)
        if timely < len(model.neighbours[self.node]):  # only a convex step is then safe
            alpha = min(alpha, 1 / (1 + len(others)))
        self._x = self._x + alpha * sum(other - self._x for other in others)
        if phase == 0:
            self._priors[tick] = self._x
            self._priors = {t: x for t, x in self._priors.items() if t > tick - _LATEST}
        beta = design["beta"] + design["first_gain"] * design["fade"] ** tick
        for then, y in samples.items():
            if then in self._priors:
                nu = np.where(np.isfinite(y), y / self._size - self._C @ self._priors[then], 0)
                correction = self._C.T @ (nu * min(1, beta / (math.hypot(*nu) or beta)))
                late = np.linalg.matrix_power(model.A, tick - then)
                self._x = self._x + late @ np.nan_to_num(correction)
        return self._x if self._joining.speaks(tick) else None

    def estimate(self) -> Array:
        return self._x
