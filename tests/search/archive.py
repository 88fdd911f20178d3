"""The best case of each kind for each objective, from which parents are chosen."""

from collections import Counter

import numpy as np

from tests.search.objectives import OBJECTIVES

TOURNAMENT = 4  # the best of so many is the parent: mostly a good one, but any has a chance
PATIENCE = 12  # children without a gain after which a case's score counts half, as on a plateau
MET = 0.2  # the odds of an objective with a finding against one without, which needs the effort
AFTER_FINDING = 4  # children of a kind that has broken the promise; more would find the same


def kind_of(case):
    """Cases of different kinds do not displace each other, which keeps the search varied."""
    faults = bool(case["moving"]), bool(case["restarts"]), bool(case["gain"])
    return case["s"], bool(case["unseen"]), case["dynamics"] == "chain", *faults


class Archive:
    def __init__(self):
        self._best = {}  # by (tracker, objective), then by kind: the score and the case
        self._children = Counter()  # by (tracker, objective, kind), since the last gain

    def add(self, trial):
        tracker, kind = trial.case["tracker"], kind_of(trial.case)
        for objective, score in trial.scores.items():
            kinds = self._best.setdefault((tracker, objective), {})
            old = kinds[kind][0] if kind in kinds else -1.0
            if score.value > old:
                kinds[kind] = score.value, trial.case
                if old <= 1 and score.value > 1.02 * old:  # less is a creep towards a limit
                    self._children[tracker, objective, kind] = 0

    def parent(self, tracker, rng):
        """A good case for an objective drawn at random, or None if there is none yet."""
        best = self.best()
        objectives = [each for each in OBJECTIVES if (tracker, each) in best]
        if not objectives:
            return None
        odds = np.array([MET if best[tracker, each] > 1 else 1 for each in objectives])
        objective = objectives[rng.choice(len(odds), p=odds / odds.sum())]
        kinds = self._best[tracker, objective]

        def merit(kind):
            score, children = kinds[kind][0], self._children[tracker, objective, kind]
            if score > 1:
                return float(children < AFTER_FINDING)
            return score * 0.5 ** (children / PATIENCE)

        names = list(kinds)
        kind = max((names[k] for k in rng.integers(len(names), size=TOURNAMENT)), key=merit)
        self._children[tracker, objective, kind] += 1
        return kinds[kind][1]

    def best(self):
        """The highest score by (tracker, objective)."""
        return {key: max(score for score, _ in kinds.values()) for key, kinds in self._best.items()}
