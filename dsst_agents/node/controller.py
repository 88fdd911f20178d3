"""The control law, as a controlling node runs it on its own estimate."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput, LawSpec, controlling_nodes
from dsst_agents.core.plugins import PluginError, blaming, load_plugin
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.reports import Report, Status

Law = Callable[[int, Array], ArrayLike | None]

_WITH_ESTIMATE = (Status.TRACKING, Status.COASTING, Status.UNVERIFIED)


class Controller:
    """Computes the command u from a node's report, by a gain or by a user's function.

    A restarted node has a new controller, and so a new instance of a law that is a class. Where
    several nodes control, each runs its own copy of a law that is an object, as it would in its own
    process. Otherwise the nodes of a simulation would all advance one integrator.
    """

    def __init__(
        self, spec: LawSpec, width: int, folders: Sequence[str], law: Law | None = None
    ) -> None:
        """`law` stands in for the plug-in that `spec` names."""
        self._width = width
        self._name = f"the control law {spec.get('plugin', '')}"
        self._law: Law
        if "gain" in spec:
            K, reference = np.array(spec["gain"]), np.array(spec["reference"])
            self._law = lambda tick, estimate: -K.dot(estimate - reference)
        else:
            found = law or load_plugin(spec["plugin"], folders)
            if len(controlling_nodes(spec)) > 1:
                with blaming(self._name, "being copied for each controlling node"):
                    found = copy.deepcopy(found)
            with blaming(self._name, "__init__"):
                self._law = found() if isinstance(found, type) else found

    def command(self, report: Report) -> Array | None:
        """Return u, or None if the report has no estimate or the law gives no command."""
        if report.status not in _WITH_ESTIMATE:
            return None
        with blaming(self._name, f"its call at tick {report.tick}"):
            result = self._law(report.tick, report.estimate.copy())
            u = np.asarray(result)
        if result is None:
            return None
        if u.dtype.kind not in "fiu" or u.size != self._width:
            raise PluginError(
                f"{self._name} returns {result!r:.60} at tick {report.tick}; return a number for "
                f"each of the plant's {self._width} inputs, or None"
            )
        return u.astype(float).ravel()


def controller_at(node: int, design: Design, law: Law | None = None) -> Controller | None:
    """Return that node's controller, or None if the design does not let it control the plant."""
    signal = design.signal
    if isinstance(signal, AppliedInput) and signal.law and node in controlling_nodes(signal.law):
        return Controller(signal.law, signal.width, design.plugin_path, law)
    return None
