"""The search itself: draw or mutate a generation of cases, run it, and keep the best."""

from collections import Counter

import numpy as np

from tests.search import genes
from tests.search.archive import Archive
from tests.search.findings import circumstances, simplified
from tests.search.trial import EXCEPTION, attempt

GENERATION = 16  # cases; fixed, so that a seed gives the same cases on any number of jobs
FIRST_DRAWS = 64  # cases drawn at random before any is mutated, to stock the archive
FRESH = 0.25  # the share drawn at random after that, to reach kinds that are not in it yet
KALMAN = 0.8  # its share of the cases, since its decoder has the most ways to go wrong
BOTH = ("kalman", "consensus")
TRACKERS = (*BOTH, genes.SIGNED, genes.INEXACT)


def searches(seed, trackers, apply):
    """The later kinds each have a search of their own, so as to change no other case of a seed."""
    unsigned = tuple(each for each in BOTH if each in trackers)
    found = [Search(seed, unsigned, apply)] if unsigned else []
    later = enumerate(TRACKERS[len(BOTH) :], 1)
    return found + [Search([seed, k], (each,), apply) for k, each in later if each in trackers]


class Search:
    def __init__(self, seed, trackers=BOTH, apply=map):
        """`apply` is `map`, or that of a pool of processes."""
        self.archive = Archive()
        self.cases = 0
        self.judged = Counter()  # by tracker; the other cases were refused or passed over
        self._rng = np.random.default_rng(seed)
        self._trackers, self._apply = trackers, apply
        self._reported = []

    def generation(self):
        """Run one, and yield each new finding as its objective and its trial."""
        for trial in self._apply(attempt, [self._next() for _ in range(GENERATION)]):
            self.cases += 1
            tracker = trial.case["tracker"]
            self.judged[tracker] += bool(trial.scores)
            self.archive.add(trial)
            for objective in trial.findings():
                if not self._known(trial, objective):
                    simple = simplified(trial, objective)
                    if not self._known(simple, objective):
                        self._reported.append(_marks(simple, objective))
                        yield objective, simple

    def _known(self, trial, objective):
        """Whether it has all that an earlier finding needed, and so most likely the same cause."""
        marks = _marks(trial, objective)
        return any(earlier <= marks for earlier in self._reported)

    def _next(self):
        rng = self._rng
        tracker = self._trackers[0 if rng.random() < KALMAN else -1]
        if self.cases >= FIRST_DRAWS and rng.random() >= FRESH:
            parent = self.archive.parent(tracker, rng)
            if parent:
                return genes.mutate(parent, genes.draw(rng, tracker), rng)
        return genes.draw(rng, tracker)


def _marks(trial, objective):
    marks = {trial.case["tracker"], objective}
    if objective == EXCEPTION:  # its type and place tell it from others
        return marks | {trial.scores[objective].figures.split(": ")[0]}
    return marks | set(circumstances(trial)) - {"no attack"}
