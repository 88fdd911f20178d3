"""The invariant subspace of the modes that do not decay, which the prior of a late start needs.

This file imports scipy, so a node imports it only for a design that lacks `lasting_basis`.
"""

import numpy as np
from scipy.linalg import lapack, schur

from dsst_agents.core.arrays import Array
from dsst_agents.core.modes import Mode, find_modes
from dsst_agents.errors import InputError

_RESIDUAL = 1e-13  # of |A|: a tenth of what equation (3) allows for a tick's rounding


def lasting_basis(A: Array, modes: list[Mode] | None = None) -> Array:
    """N x count: an orthonormal U with A U = U (U' A U), which is checked by its residual.

    It comes from the real Schur form, which is accurate even where eigenvectors are not.
    """
    modes = find_modes(A) if modes is None else modes
    count = sum(mode.subspace.shape[1] for mode in modes if not mode.stable)
    if count in (0, len(A)):
        return np.eye(len(A), count)
    T, vectors = schur(A)
    *_, real, imaginary, _, _, _, _ = lapack.dtrsen(np.zeros(len(A)), T, vectors, job="N")
    sizes = np.hypot(real, imaginary)
    _, vectors, _, _, count, *_ = lapack.dtrsen(
        sizes >= np.sort(sizes)[-count], T, vectors, job="N"
    )
    U = vectors[:, :count]
    if not np.linalg.norm(A @ U - U @ (U.T @ A @ U)) <= _RESIDUAL * np.linalg.norm(A):
        raise InputError(
            "plant.A: rounding does not let its decaying modes be told from the others, so no "
            "bound can be trusted; give the model in better scaled coordinates"
        )
    return np.asarray(U)
