"""Finding the attacked blocks: the minimisation in the paper's Section 6.2,

    minimise |w - T x - E| over x, and over E with at most s blocks that are not zero,

except that any support will do whose residual is within the noise.

Three stages, each tried when the one before fails:

1. Reweighted least squares. Quick, and nearly always right.
2. A vote per mode. Where each block can tell the modes that it sees (the paper's
   scalar-decomposable case), the median of the blocks' own estimates is right, in polynomial time.
3. An exact search that branches on conflicts. It alone can show that no support exists.

Searches are generators that yield what each step cost, in rough microseconds counted from the
sizes and never from a clock. A caller can thus spread one over many ticks, reproducibly.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, norm
from dsst_agents.core.tolerances import EPS, RANK_CUT, TINY
from dsst_agents.ssr.problem import Data, Problem, Solution, Support

Result = TypeVar("Result")
Steps = Generator[float, None, Result]
Proposer = Callable[[Array, Array, int], Array]

_REWEIGHTINGS = 30  # iterations, after which the later stages are more likely to succeed
_WEIGHT_CAP = 0.3  # of the lower quartile of the distances; nearer blocks get no more weight
_UNREFINED = 1e-6  # the share of a misfit that one solve of the normal equations may leave


def finish(steps: Steps[Result]) -> Result:
    """Run a search to its end."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            return stop.value


def advance(steps: Steps[Result], work: float) -> tuple[bool, Result | None]:
    """Run a search until it has done `work`. Return whether it ended, and its result if so."""
    spent = 0.0
    try:
        while spent < work:
            spent += next(steps)
    except StopIteration as stop:
        return True, stop.value
    return False, None


def search(problem: Problem, data: Data) -> Steps[Solution | None]:
    """A consistent solution that excludes at most s blocks, or None if there is none."""
    for stage in (_reweight, _vote, _branch):
        solution = yield from stage(problem, data)
        if solution is not None:
            return solution
    return None


def propose(problem: Problem, data: Data, proposer: Proposer) -> Steps[Solution | None]:
    """Check the state that a user's decoder proposes, in place of `search`."""
    state = proposer(problem.T.copy(), data.w.copy(), problem.s)
    return (yield from _try_state(problem, data, np.asarray(state, dtype=float)))


def trim(problem: Problem, data: Data, solution: Solution) -> Solution:
    """Readmit the excluded blocks that agree with the rest; a search may exclude too many."""
    if not solution.doubtful:
        return solution
    misfit = solution.residuals / solution.tolerance
    order = sorted(solution.excluded, key=lambda g: misfit[g])
    plainly_honest = {g for g in order if misfit[g] <= 1}
    for group in (plainly_honest, *({g} for g in order)):
        if solution.doubtful and group & solution.excluded:
            wider = problem.fit(solution.excluded - group).solve(data)
            if wider.consistent:
                solution = wider
    return solution


def _cost(problem: Problem, blocks: int) -> float:
    """Estimate one factorisation in microseconds: numpy's overhead plus the arithmetic."""
    _, height, n = problem.T.shape
    return 60 + blocks * height * n * (n + 20) / 2000


def _worst(problem: Problem, residuals: Array) -> Array:
    """The s untrusted blocks that fit worst."""
    score = np.where(problem.trusted, -1.0, residuals / problem.strengths)
    worst = np.argsort(-np.nan_to_num(score, nan=np.inf), kind="stable")[: problem.s]
    return worst[~problem.trusted[worst]]


def _try_support(problem: Problem, data: Data, support: Support) -> Steps[Solution | None]:
    solution = problem.fit(support).solve(data)
    yield 2 * _cost(problem, len(problem.T))
    return solution if solution.consistent else None


def _try_state(problem: Problem, data: Data, state: Array) -> Steps[Solution | None]:
    worst = _worst(problem, block_norms(data.w - problem.T @ state))
    return (yield from _try_support(problem, data, frozenset(worst.tolist())))


def _reweight(problem: Problem, data: Data) -> Steps[Solution | None]:
    T, w, strengths = problem.T, data.w, problem.strengths
    count, height, n = T.shape
    flat = T.reshape(count * height, n)
    grams = problem.grams.reshape(count, n * n)

    def refit(state: Array, misfit: Array, weights: Array) -> tuple[Array, Array]:
        # Solving for a correction refines away what the normal equations lose.
        gram = (weights @ grams).reshape(n, n)
        gram.flat[:: n + 1] += EPS * gram.trace() + TINY
        state = state + np.linalg.solve(gram, (misfit * weights[:, None]).ravel() @ flat)
        return state, w - (flat @ state).reshape(count, height)

    state = np.zeros(n)
    misfit = w
    tried: set[Support] = set()
    for _ in range(_REWEIGHTINGS):
        distance = block_norms(misfit) / strengths
        distance = np.maximum(distance, max(_WEIGHT_CAP * np.sort(distance)[count // 4], TINY))
        state, misfit = refit(state, misfit, distance.min() / distance / strengths**2)
        worst = _worst(problem, block_norms(misfit))
        kept = np.ones(count)
        kept[worst] = 0
        trimmed, rest = refit(state, misfit, kept)
        yield 100 + _cost(problem, count) / 4
        error = norm(block_norms(rest) * kept)
        allowed = norm((data.radius + data.rounding * norm(trimmed)) * kept)
        support = frozenset(worst.tolist())
        fits = error <= allowed + _UNREFINED * norm(block_norms(misfit) * kept)
        if fits and support not in tried:
            tried.add(support)
            if solution := (yield from _try_support(problem, data, support)):
                return solution
        state, misfit = trimmed, rest
    return None


def _vote(problem: Problem, data: Data) -> Steps[Solution | None]:
    votes = (problem.modal_maps @ data.w[:, :, None])[:, :, 0]
    yield 4 * _cost(problem, len(votes))
    cast = ~np.isnan(votes)
    from_trusted = cast & problem.trusted[:, None]
    counted = np.where(from_trusted.any(axis=0), from_trusted, cast)
    coordinates = [
        np.median(column[among]) if among.any() else 0.0
        for column, among in zip(votes.T, counted.T, strict=True)
    ]
    return (yield from _try_state(problem, data, problem.modal.basis @ coordinates))


def _branch(problem: Problem, data: Data) -> Steps[Solution | None]:
    T = problem.T

    def agree(blocks: list[int]) -> Steps[bool]:
        stacked = T[blocks].reshape(len(blocks) * T.shape[1], T.shape[2])
        w = data.w[blocks].ravel()
        state = np.linalg.lstsq(stacked, w, rcond=RANK_CUT)[0]
        yield _cost(problem, len(blocks))
        allowed = data.radius[blocks] + data.rounding[blocks] * norm(state)
        return norm(w - stacked @ state) <= norm(allowed) < np.inf

    def conflict(honest: list[int], rest: list[int]) -> Steps[list[int]]:
        """Given that `honest` and `rest` are inconsistent, find a few of `rest` that suffice."""
        core: list[int] = []
        while rest and (yield from agree(honest + core)):
            low, high = 0, len(rest)
            while high - low > 1:
                middle = (low + high) // 2
                if (yield from agree(honest + core + rest[:middle])):
                    low = middle
                else:
                    high = middle
            core.append(rest[low])
            rest = rest[:low]
        return core

    # Each entry supposes some blocks attacked and some honest. Once the honest ones determine
    # the state, every conflict has a single member and the tree stops branching.
    trusted = np.flatnonzero(problem.trusted).tolist()
    stack: list[tuple[Support, list[int]]] = [(frozenset(), trusted)]
    while stack:
        attacked, honest = stack.pop()
        rest = sorted(set(range(len(T))) - attacked - set(honest))
        if (yield from agree(honest + rest)) and (
            solution := (yield from _try_support(problem, data, attacked))
        ):
            return solution
        if len(attacked) < problem.s:
            core = yield from conflict(honest, rest)
            stack += [(attacked | {g}, honest + core[:k]) for k, g in enumerate(core)]
    return None
