"""`kalman` under `security.signed`. Only the way of the samples differs; docs/signed.md has it."""

from dsst_agents.core.graphs import as_set
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.entries import EntryCodec, SignedSamples
from dsst_agents.estimators.kalman.model import SharedDecoding, Tracking
from dsst_agents.estimators.kalman.signedstreams import SignedStreams
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.reports import Report
from dsst_agents.protocol.signing import Signer


class SignedModel(SharedDecoding):
    """The `SigningModel` of `kalman`."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.codec = EntryCodec(design.channels)
        self.encode = self.codec.encode
        self.decode = self.codec.decode
        self.body_limit = self.codec.largest_body

    def estimator(self, node: int, now: int, signer: Signer | None = None) -> "SignedEstimator":
        assert signer is not None, "a node of a signed design needs its keys"
        return SignedEstimator(self, signer, now)

    def usual_body(self, tick: int) -> SignedSamples:
        """Each entry is sent twice, since the neighbour's acknowledgement takes two rounds."""
        return SignedSamples(tick * self.phases, 2 * [bytes(size) for size in self.codec.sizes])


class SignedEstimator(Tracking[SignedStreams]):
    """A node that believes only what is signed, and names the nodes that signatures show to lie."""

    def __init__(self, model: SignedModel, signer: Signer, now: int) -> None:
        super().__init__(model, SignedStreams(model.system, model.codec, signer, now), now)
        self._received: list[tuple[int, int, SignedSamples]] = []  # with the sender and its round

    def receive(self, sender: int, tick: int, phase: int, body: SignedSamples) -> None:
        self._received.append((sender, tick * self._model.phases + phase, body))

    def exchange(self, now: int, phase: int, view: View) -> dict[int, SignedSamples]:
        received, self._received = self._received, []
        self._streams.receive(received, now)
        return self._streams.send(now * self._model.phases + phase, now)

    def report(self, now: int, view: View) -> Report:
        report, flooding = super().report(now, view), self._streams.flooding
        forgers, two_faced = as_set(flooding.forgers), as_set(flooding.two_faced)
        return report._replace(
            suspects=report.suspects | forgers | two_faced,
            alive=self._streams.reachable(now),
            forgers=forgers,
            two_faced=two_faced,
        )
