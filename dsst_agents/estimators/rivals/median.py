"""After Lee, Kim and Shim, "Fully distributed resilient state estimation based on distributed
median solver", sampled at the tick:

    x_i[t+1] = A (x_i + dt kappa sum_l sign(z_il - w_l' x_i) v_l + dt kappa gamma sum_j (x_j - x_i))

z_il is the local observer's value of a modal coordinate that node i sees, v_l its basis vector and
w_l the dual. All nodes approach each coordinate's median, with an error that falls as gamma grows.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from dsst_agents.estimators.rivals import gains
from dsst_agents.estimators.rivals.listening import needs_two_way_links, states_among
from dsst_agents.estimators.rivals.modal import LocalObserver, decompose, stalled
from dsst_agents.plugin import Array, Estimator, Message, Model


class Median(Estimator):
    """A distributed observer that tracks the median of the local observers, mode by mode."""

    options: ClassVar = {"gamma": None, "kappa": None, "reach": None, "decay": None}

    @classmethod
    def design(cls, model: Model) -> dict[str, Any]:
        design = decompose(model)
        p, votes = len(model.C), design["sees"].sum(axis=0)
        voted = votes > 2 * model.s  # a stable coordinate that is not is left to decay
        margin = (votes[voted].min(initial=p) - 2 * model.s) / p  # of the honest votes
        spectrum = np.linalg.eigvalsh(model.laplacian)[1:]
        lambda_2 = max(spectrum.min(initial=p), 1e-9)
        # The largest coupling that is stable however late the neighbours' values are
        coupling = 1 / (1 + model.laplacian.max())
        # Nodes disagree by about step / (coupling lambda_2), and the step must outrun the noise.
        drift = float(np.sqrt(np.diag(design["W"] @ model.Q @ design["W"].T).max()))
        step = max(gains.PRECISION * gains.usual_reach(model) * coupling * lambda_2, drift / 2)
        gamma = gains.option(model, "gamma", coupling / step)
        kappa = gains.option(model, "kappa", coupling / gamma / model.dt)
        coupling = model.dt * kappa * gamma
        growth = max(1.0, np.abs(np.linalg.eigvals(model.A)).max())
        rate = growth * np.abs(1 - coupling * spectrum).max(initial=0.0)
        slack = min(coupling * lambda_2, 1) * margin - (growth - 1)
        slowest = max(each["rate"] for each in design["observers"])
        return design | {
            "exchanges": 1,
            "voted": voted,
            "step": model.dt * kappa,
            "coupling": coupling,
            "rate": rate,
            "slack": slack,
            # Half as fast as the votes and the observers could follow
            **gains.start(model, margin, 1 - min(slack, 1 - slowest) / 2),
        }

    @classmethod
    def check(cls, model: Model, design: Mapping[str, Any]) -> list[str]:
        if model.directed:
            return needs_two_way_links("median")
        problems = stalled(design)
        for node, k in np.argwhere(design["partly"] & design["lasting"])[:1].tolist():
            problems.append(
                "The tracker median needs a decomposable plant: a basis in which each sensor sees "
                f"a mode wholly or not at all. Node {node + 1} sees a part of the repeated mode at "
                f"{design['modes'][k]}, and no basis was found that separates it."
            )
        if design["rate"] >= 1:
            problems.append(
                f"The sampled coupling of median is unstable: it grows by {design['rate']:.4g} a "
                "tick. Lower kappa times gamma, connect the graph better, or sample faster."
            )
        elif design["slack"] <= 0 and design["voted"][design["lasting"]].all():
            problems.append(
                "The plant grows faster than the votes of median can follow on this graph. "
                "Connect it better, or sample faster."
            )
        return problems

    @classmethod
    def notes(cls, model: Model, design: Mapping[str, Any]) -> list[str]:
        return gains.reach_note(model)

    def __init__(self, model: Model, design: Mapping[str, Any], node: int, tick: int) -> None:
        super().__init__(model, design, node, tick)
        self._design = design
        self._votes_on = design["sees"][node - 1] & design["voted"]
        self._observer = LocalObserver(model, design, node)
        self._x, self._tick = np.zeros(len(model.A)), tick
        self._pull = np.zeros(len(model.A))  # the votes' term, from the last tick
        self._joining = gains.Joining(tick)

    def exchange(
        self, tick: int, phase: int, samples: Mapping[int, Array], heard: Mapping[int, Message]
    ) -> Array | None:
        model, design, last = self.model, self._design, max(self._tick, tick - 1)
        x = model.advance(self._x, self._tick, last)
        heard = states_among(heard, model, tick)
        others = [model.advance(each.value, each.tick, last) for each in heard.values()]
        x = self._joining.start(x, others)
        x = x + self._pull + design["coupling"] * sum(other - x for other in others)
        self._x, self._tick = model.advance(x, last, tick), tick

        self._observer.read(samples)
        if (z := self._observer.coordinates(tick)) is not None:
            votes = np.sign(np.nan_to_num(z - design["W"] @ self._x)) * self._votes_on
            step = design["step"] + design["first_gain"] * design["fade"] ** tick
            self._pull = step * design["V"] @ votes
        return self._x if self._joining.speaks(tick) else None

    def estimate(self) -> Array:
        return self._x
