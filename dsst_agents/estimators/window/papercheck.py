"""What `check` adds for the tracker `paper`: the user's D, and the size of the minimisation."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, islice
from math import comb
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.modes import Mode, describe
from dsst_agents.core.progress import announce
from dsst_agents.core.tolerances import SEEN, TINY
from dsst_agents.design.appraisal import Appraisal, Forecast
from dsst_agents.estimators.window.columns import Columns
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.minimisation import MOST_UNKNOWNS, directions, projectors

_OPERATIONS = 2e9  # for all sets of one size: a few seconds
_PER_SET = 2e4  # operations that take as long as drawing one set and projecting off it
_BATCH = 2_000_000  # numbers that are held at once


def appraise_paper(design: Design, witness: Appraisal) -> Appraisal:
    appraisal = witness if design.compression is None else _with_compression(design, witness)
    problem = Columns(design).minimisation((1 << design.p) - 1)
    size = (
        f"The paper's minimisation has {problem.supports:,} supports (sets of sensors that may be "
        "lying), too many to try at every tick"
    )
    too_large = not problem.exhaustive and problem.unknowns > MOST_UNKNOWNS
    if too_large and design.compression is not None:
        refusal = (
            f"{size}; and as a reconstruction with slack it has {problem.unknowns:,} unknowns, "
            f"above the limit of {MOST_UNKNOWNS}. Lower security.max_attacked, or give "
            "estimator.compression more rows, or one entry in each column."
        )
        appraisal = replace(appraisal, problems=[*appraisal.problems, refusal])
    elif not (problem.exhaustive or design.decoder):
        note = (
            f"{size}. Each node keeps one until a paced search finds another with half the "
            "residual, so its estimate need not be the minimiser's."
        )
        appraisal = replace(appraisal, notes=[*appraisal.notes, note])
    if design.compression is not None or not design.witness:  # that forecast is the witness's
        appraisal = replace(appraisal, forecast=Forecast.unknown(design.p), noise_gain=None)
    return appraisal


def _with_compression(design: Design, witness: Appraisal) -> Appraisal:
    assert design.compression is not None
    announce("checking detectability with respect to D")
    tracked = [each.mode for each in witness.weaknesses if each.mode not in witness.hidden]
    lasting = Detectability(design, [mode for mode in tracked if not mode.stable])
    found = lasting.test(2 * design.s)
    problems, notes = list(witness.problems), list(witness.notes)
    if found.undetectable:
        problems.append(
            f"The plant is not {2 * design.s}-sparse detectable with respect to "
            f"estimator.compression: {_hides(found.undetectable)}. Give it more rows, or other "
            "entries."
        )
    elif found.tried < found.sets:
        notes.append(
            f"Sparse detectability with respect to estimator.compression is not proven: "
            f"{found.tried:,} of {found.sets:,} sets of sensors were sampled."
        )
    stable = [mode for mode in tracked if mode.stable]
    if stable and (lost := Detectability(design, stable).test(2 * design.s).undetectable):
        notes.append(f"With estimator.compression, {_hides(lost)}, which is stable.")
    return replace(
        witness,
        problems=problems,
        notes=notes,
        proven=found.undetectable is not None or found.tried == found.sets,
        rows=len(design.compression),
        sparse_detectability_with_D=lasting.index(),
    )


class Undetectable(NamedTuple):
    """A mode that lies at these nodes, numbered from 0, can hide."""

    nodes: list[int]
    mode: Mode


class Finding(NamedTuple):
    undetectable: Undetectable | None
    tried: int
    sets: int  # all that there are


class Detectability:
    """Tests the paper's sparse detectability with respect to a matrix D that the user gives.

    The plant is k-sparse detectable with respect to D if P_K D C V has full column rank for every
    set K of k untrusted sensors and the eigenvectors V of every mode that does not decay. P_K
    projects off the range of D's columns K. This is the PBH test of (A, L D C).
    """

    def __init__(self, design: Design, modes: Sequence[Mode]) -> None:
        assert design.compression is not None
        # Scaling a row of D changes no rank, and lets one threshold serve for all.
        D = design.compression * (design.channels > 0)
        self._D = D = D / (np.linalg.norm(D, axis=1, keepdims=True) + TINY)
        self._untrusted = ~design.trusted
        self._lies = directions(D[:, self._untrusted])
        self._modes = modes
        scale = np.linalg.norm(np.abs(D) @ np.linalg.norm(design.C, axis=(1, 2))) + TINY
        self._seen = [np.tensordot(D, design.C @ mode.eigenvectors, 1) / scale for mode in modes]

    def test(self, k: int) -> Finding:
        """Every set of k sensors, or a sample of them if they are too many."""
        v, count = self._lies.shape
        k = min(k, count)
        each = v * (v + k) + sum(v * seen.size for seen in self._seen)
        sets = comb(count, k)
        tried = min(sets, max(1, int(_OPERATIONS / (_PER_SET + 10 * each))))
        rng = np.random.default_rng(0)
        drawn = (tuple(rng.choice(count, k, replace=False)) for _ in range(tried))
        supports = combinations(range(count), k) if tried == sets else drawn
        while batch := list(islice(supports, max(1, _BATCH // each))):
            P = projectors(self._lies, np.array(batch, int))
            for mode, seen in zip(self._modes, self._seen, strict=True):
                left = np.tensordot(P, seen, 1).reshape(len(P), -1, seen.shape[2])
                ranks = (np.linalg.svd(left, compute_uv=False) > SEEN).sum(axis=1)
                if ranks.min() < seen.shape[2]:
                    nodes = self._nodes(batch[ranks.argmin()])
                    return Finding(Undetectable(nodes, mode), tried, sets)
        return Finding(None, tried, sets)

    def index(self) -> int | None:
        """Return the largest k that passes; -1 if none does, None if the sets are too many."""
        for k in range(self._lies.shape[1] + 1):
            found = self.test(k)
            if found.undetectable:
                return k - 1
            if found.tried < found.sets:
                return None
        return int((self._untrusted & self._D.any(axis=0)).sum())

    def _nodes(self, support: tuple[int, ...]) -> list[int]:
        """A node for each of these directions."""
        unit = self._D * self._untrusted / (np.linalg.norm(self._D, axis=0) + TINY)
        along: Array = np.abs(self._lies.T[list(support)] @ unit)
        return sorted(int(row.argmax()) for row in along)


def _hides(undetectable: Undetectable) -> str:
    mode = f"the mode at {describe(undetectable.mode.eigenvalue)}"
    nodes = ", ".join(str(node + 1) for node in undetectable.nodes)
    return f"lies at the nodes {nodes} can hide {mode}" if nodes else f"it hides {mode}"
