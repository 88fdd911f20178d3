"""The paper as it is written: n samples, the companion matrix, Kronecker products, brute force."""

from itertools import combinations

import numpy as np
from numpy.linalg import matrix_power


def laplacian(p, links):
    L = np.zeros((p, p))
    for i, j, *weight in links:
        L[i - 1, j - 1] = L[j - 1, i - 1] = -(weight[0] if weight else 1)
    return L - np.diag(L.sum(axis=1))


def stacked_step(A_hat, L, v, k_P, k_I):
    """The matrix that takes (W, b) of all nodes one tick on, without phi."""
    G, L = np.kron(np.eye(len(L) * v), A_hat), np.kron(L, np.eye(v * len(A_hat)))
    return np.block([[G - np.eye(len(G)) - 2 * k_I**2 * L @ L, 2 * k_I * k_P * L], [-k_I * L, G]])


def companion(A):
    A_hat = np.eye(len(A), k=1)
    A_hat[-1] = -np.poly(A)[:0:-1].real
    return A_hat


def minimise(A, C, D, s, W):
    """Each support's least squares over x and E together. Returns those x that tie for least."""
    n, p = len(A), len(C)
    observability = np.vstack([c @ matrix_power(A, k) for c in C for k in range(n)])
    mix, found = np.kron(D, np.eye(n)), []
    for support in combinations(range(p), s):
        columns = np.hstack([mix @ observability, np.kron(D[:, list(support)], np.eye(n))])
        solution = np.linalg.lstsq(columns, W, rcond=1e-12)[0]
        found.append((np.linalg.norm(W - columns @ solution), solution[:n]))
    least = min(residual for residual, _ in found)
    return [x for residual, x in found if residual <= least + 1e-12 * np.linalg.norm(W)]


def paper(A, C, D, s, links, y, k_P=1.0, k_I=None):
    """For each tick from the first checked window: W, b and eta (p x v x n), and each node's x."""
    (p, n), v, L = C.shape, len(D), laplacian(len(C), links)
    k_I = k_I or 1 / (np.sqrt(2) * np.linalg.eigvalsh(L)[-1])
    step, state = stacked_step(companion(A), L, v, k_P, k_I), np.zeros(2 * p * v * n)
    for t in range(n, len(y)):
        W, b = state.reshape(2, p, v, n)
        eta = k_P * b - k_I * np.tensordot(L, W, 1)
        now = matrix_power(A, n - 1)
        yield t, W, b, eta, [[now @ x for x in minimise(A, C, D, s, p * w.ravel())] for w in W]
        phi = np.concatenate([np.kron(D[:, i], y[t - n + 1 : t + 1, i]) for i in range(p)])
        state = step @ state + np.concatenate([phi, 0 * phi])
