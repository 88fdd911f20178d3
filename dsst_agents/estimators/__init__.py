"""The estimators. Each has an `EstimatorFactory`, in a folder here or in a user's file."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dsst_agents.catalogue import Traits, find_factory
from dsst_agents.core.packing import JsonObject, unpack
from dsst_agents.errors import InputError
from dsst_agents.protocol.estimator import Design, Model
from dsst_agents.protocol.signing import Signer
from dsst_agents.protocol.tampering import Tampering

if TYPE_CHECKING:
    from dsst_agents.design.appraisal import Appraisal
    from dsst_agents.design.check import Check
    from dsst_agents.design.topology import Topology
    from dsst_agents.scenario import Scenario


class EstimatorFactory(Traits, ABC):
    """Designs an estimator for a scenario, and loads that design at a node.

    Every node imports every bundled factory, so a factory imports its code only when it is called.
    """

    @abstractmethod
    def plan(self, scenario: "Scenario", topology: "Topology") -> "tuple[Design, Appraisal]":
        """Return the design, even one that cannot track, and its part of `check`."""

    @abstractmethod
    def load(self, fields: JsonObject) -> Model[Any]:
        """Make the model in a node's process, from the unpacked `Design.to_bytes`."""

    def tampering(
        self, model: Any, estimator: Any, node: int, now: int, signer: Signer | None
    ) -> Tampering[Any]:
        """How the adversary changes the messages of `node`, which it captures at tick `now`.

        `model` is from `load`, and `estimator` is that node's. The default finds any floats.
        """
        return Tampering()

    def sizes(self, check: "Check") -> str:
        """A few words for a run's first line, as in "22 filters"."""
        return ""

    def figures(self, check: "Check") -> dict[str, str]:
        """Its own lines in what `dsst check` prints, by label."""
        return {"tracker": self.describe(check)}

    def describe(self, check: "Check") -> str:
        """As in "kalman, 22 filters"."""
        exchanges = f"{check.exchanges} exchanges a tick" if check.exchanges > 1 else ""
        return ", ".join(filter(None, [check.tracker, self.sizes(check), exchanges]))


Method = EstimatorFactory  # its name in earlier releases


def factory(tracker: str, folders: Sequence[str] = ()) -> EstimatorFactory:
    found = find_factory(tracker, folders)
    missing = ["plan", "load"]
    if issubclass(found, EstimatorFactory) and not (missing := sorted(found.__abstractmethods__)):
        return found()
    raise InputError(f"the estimator {tracker} lacks {' and '.join(missing)}; define what it lacks")


def load_model(design: bytes) -> Model[Any]:
    """Make the model of any estimator from `Design.to_bytes`."""
    fields = unpack(design)
    return factory(fields["tracker"], fields["plugin_path"]).load(fields)
