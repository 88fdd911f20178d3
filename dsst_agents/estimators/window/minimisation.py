"""The paper's decoder, Section 6.2: for any compression matrix D, and on the tracker's own W,

    minimise |W - (D kron I)(O x + E)| over x, and over E with at most s blocks that are not zero.

W is v x h, and M = (D kron I) O is v x h x n. For a support K, E takes up whatever lies in the
range of D's columns K. With P_K the projector off that range, what is left is least squares:

    residual(K) = min over x of |P_K (W - M x)|

`Exhaustive` tries every K at every tick. Where those are too many, `Paced` searches for a better K.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, islice

import numpy as np

from dsst_agents.core.arrays import Array, Modal, block_norms, norm
from dsst_agents.core.tolerances import RANK_CUT
from dsst_agents.ssr.problem import Data, Problem, Solution, Support
from dsst_agents.ssr.search import Proposer, Steps, advance, propose, search

MOST_FLOATS = 2_000_000  # in the factors of all supports; a tick reads them twice, in about 3 ms
MOST_UNKNOWNS = 200  # of the reduced problem; one step of its search then takes about 10 ms
_PER_TICK = 1_000_000  # floats times n that are factored in a tick, in about 5 ms
_PARALLEL = 12  # decimals to which two columns of D count as one direction
_JUMP = 4.0  # a residual that has grown this much is a new problem, so its search starts again
_LONGEST = 100  # ticks of one search, after which its data is stale
_REST = 25  # ticks to wait after a search that found nothing, since each is costly


def directions(D: Array) -> Array:
    """The distinct directions among D's columns, as unit columns. A lie shows only along one."""
    columns = D.T[D.any(axis=0)]
    if not len(columns):
        return np.zeros((len(D), 0))
    columns = columns / columns[np.arange(len(columns)), np.abs(columns).argmax(axis=1)][:, None]
    kept = columns[np.sort(np.unique(columns.round(_PARALLEL) + 0.0, axis=0, return_index=True)[1])]
    return (kept / block_norms(kept)[:, None]).T


def projectors(lies: Array, supports: Array) -> Array:
    """P_K for each row K of `supports`, which lists columns of `lies`: supports x v x v."""
    left, values, _ = np.linalg.svd(lies.T[supports].mT, full_matrices=False)
    spanned = left * (values > RANK_CUT * len(lies))[:, None, :]
    return np.eye(len(lies)) - spanned @ spanned.mT


class Fits:
    """Least-squares factors for a batch of supports, which are all tried at once."""

    def __init__(self, M: Array, lies: Array, supports: Array) -> None:
        v, h, n = M.shape
        self._projectors = projectors(lies, supports)
        left_over = (self._projectors @ M.reshape(v, h * n)).reshape(len(supports), v * h, n)
        left, values, right = np.linalg.svd(left_over, full_matrices=False)
        seen = values > RANK_CUT * norm(M)
        self._range = left * seen[:, None, :]
        self._inverse = right.mT / np.where(seen, values, np.inf)[:, None, :]

    def best(self, W: Array) -> tuple[float, Array]:
        """The least residual, and its x."""
        w = (self._projectors @ W).reshape(len(self._range), 1, W.size)
        coordinates = (w @ self._range).mT
        residuals = block_norms(w[:, 0] - (self._range @ coordinates)[:, :, 0])
        k = int(residuals.argmin())
        return float(residuals[k]), self._inverse[k] @ coordinates[k, :, 0]


class Minimisation:
    """The problem for one set of sensors. `lies` are the `directions` of the untrusted ones."""

    def __init__(self, M: Array, lies: Array, s: int) -> None:
        self.M, self.lies = M, lies
        v, h, n = M.shape
        count = lies.shape[1]
        self.s = min(s, count)
        self.supports = math.comb(count, self.s)
        each = v * (h * max(n, 1) + v)
        self.exhaustive = self.supports == 1 or self.supports * each <= MOST_FLOATS
        self.unknowns = n + h * (count - (np.linalg.matrix_rank(lies) if count else 0))
        self._size = max(1, _PER_TICK // (each * max(n, 1)))
        self.batches = -(-self.supports // self._size)
        self._left: Iterator[tuple[int, ...]] = combinations(range(count), self.s)
        self._fits: list[Fits] = []

    def fits(self, batches: int) -> list[Fits]:
        """Return the factors of the first `batches` batches of supports, computing any new ones."""
        while len(self._fits) < min(batches, self.batches):
            supports = np.array(list(islice(self._left, self._size)), int)
            self._fits.append(Fits(self.M, self.lies, supports))
        return self._fits[:batches]

    @cached_property
    def reduced(self) -> tuple[Problem, Array]:
        """The paper's reduction to secure state reconstruction, and the map from W to its data.

        With G = `lies` and N a basis of its kernel, the data Y = G^+ W has a block for each lie:

            Y = G^+ M x + (N kron I) r + E

        The slack r joins the state. What no lie can reach is added as trusted blocks.
        """
        (v, h, n), count = self.M.shape, self.lies.shape[1]
        left, _, right = np.linalg.svd(self.lies)
        rank = count - (self.unknowns - n) // max(h, 1)
        unmix = np.vstack([np.linalg.pinv(self.lies), left[:, rank:].T])
        blocks = len(unmix)
        kernel = np.vstack([right[rank:].T, np.zeros((blocks - count, count - rank))])
        state = (unmix @ self.M.reshape(v, h * n)).reshape(blocks, h, n)
        slack = np.kron(kernel, np.eye(h)).reshape(blocks, h, self.unknowns - n)
        plain = Modal(np.eye(self.unknowns), np.eye(self.unknowns), [])
        T = np.concatenate([state, slack], axis=2)
        return Problem(T, self.s, np.arange(blocks) >= count, lambda: plain), unmix


class Exhaustive:
    """Tries every support. Unless `ready`, it factors one batch a tick, to keep ticks short."""

    def __init__(self, problem: Minimisation, ready: bool) -> None:
        self._problem = problem
        self._batches = problem.batches if ready else 0

    def solve(self, now: int, W: Array) -> Array:
        self._batches += 1
        found = (fits.best(W) for fits in self._problem.fits(self._batches))
        return min(found, key=lambda each: each[0])[1]


class Paced:
    """Keeps a support until a search, spread over ticks, finds one with half the residual."""

    def __init__(self, problem: Minimisation, work: float, proposer: Proposer | None) -> None:
        """`work` is the search's allowance per tick. A `proposer` replaces the search."""
        self._problem = problem
        self._work = work
        self._proposer = proposer
        self._support: Support = frozenset()
        self._fits = self._factored(self._support)
        self._search: Steps[Solution | None] | None = None
        self._began_at = self._rest_until = 0
        self._began_with = 0.0  # the residual then

    def solve(self, now: int, W: Array) -> Array:
        residual, x = self._fits.best(W)
        jumped = residual > _JUMP * self._began_with
        if self._search is not None and now > self._began_at + _LONGEST:
            self._search = None
        if jumped or (self._search is None and now >= self._rest_until):
            self._began_at, self._began_with = now, residual
            self._search = self._begin(W)
        if (support := self._continue(now)) is not None and support != self._support:
            fits = self._factored(support)
            less, other = fits.best(W)
            if less < residual:
                self._support, self._fits, self._began_with, x = support, fits, less, other
        return x

    def _factored(self, support: Support) -> Fits:
        return Fits(self._problem.M, self._problem.lies, np.array([sorted(support)], int))

    def _begin(self, W: Array) -> Steps[Solution | None]:
        problem, unmix = self._problem.reduced
        w, zero = unmix @ W, np.zeros(len(unmix))
        fit = problem.fit(self._support)
        residual = norm(fit.solve(Data(w, zero, zero)).residuals[fit.kept])
        data = Data(w, zero + residual / 2 / math.sqrt(len(w)), zero)
        return propose(problem, data, self._proposer) if self._proposer else search(problem, data)

    def _continue(self, now: int) -> Support | None:
        if self._search is None:
            return None
        ended, found = advance(self._search, self._work)
        if ended:
            self._search = None
            if found is None:
                self._rest_until = now + (0 if self._proposer else _REST)
        return None if found is None else found.excluded
