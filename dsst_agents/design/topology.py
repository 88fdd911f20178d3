"""What the graph contributes: the root order, the tree's depth and the paper's rate."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import scipy.sparse.linalg

from dsst_agents.core.arrays import Array
from dsst_agents.core.trees import spanning_tree

_TYPICAL = 7  # nodes that stand for all in a forecast
_DENSE = 2000  # nodes up to which the whole Laplacian spectrum is computed


@dataclass(frozen=True, eq=False)
class Topology:
    components: list[list[int]]  # largest first
    roots: Array
    diameter: int
    depth: int
    hops: Array  # from a few nodes, central to remote, to each; 0 where there is no path
    spectrum: Array  # the Laplacian's non-zero eigenvalues; only the extreme two if it is large


def analyse(p: int, edges: tuple[tuple[int, int], ...]) -> Topology:
    graph = nx.empty_graph(p)
    graph.add_edges_from(edges)
    components = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    adjacency = nx.to_scipy_sparse_array(graph, dtype=float)
    eccentricity, remoteness = np.zeros((2, p))
    for start in range(0, p, 256):
        sources = np.arange(start, min(start + 256, p))
        hops = scipy.sparse.csgraph.shortest_path(adjacency, "D", unweighted=True, indices=sources)
        hops[np.isinf(hops)] = 0
        eccentricity[sources], remoteness[sources] = hops.max(axis=1), hops.sum(axis=1)
    roots = np.lexsort((remoteness, eccentricity))

    parents = spanning_tree([sorted(graph[node]) for node in range(p)], int(roots[0]))
    height, depth = dict.fromkeys(parents, 0), 0
    for node, parent in reversed(parents.items()):
        if parent >= 0:
            depth = max(depth, height[parent] + height[node] + 1)
            height[parent] = max(height[parent], height[node] + 1)

    spectrum = np.zeros(0)
    if edges:
        spectrum = _spectrum(scipy.sparse.csgraph.laplacian(adjacency), len(components))
    typical = roots[np.linspace(0, p - 1, min(p, _TYPICAL)).astype(int)]
    hops = scipy.sparse.csgraph.shortest_path(adjacency, "D", unweighted=True, indices=typical)
    hops = np.nan_to_num(hops, posinf=0).astype(int)
    return Topology(components, roots, int(eccentricity.max()), depth, hops, spectrum)


def _spectrum(laplacian: scipy.sparse.sparray, zeros: int) -> Array:
    if laplacian.shape[0] <= _DENSE:
        return scipy.linalg.eigvalsh(laplacian.toarray())[zeros:]
    options = {"return_eigenvectors": False, "v0": np.cos(np.arange(laplacian.shape[0]))}
    low = scipy.sparse.linalg.eigsh(laplacian.tocsc(), 2, sigma=-1e-3, **options)
    high = scipy.sparse.linalg.eigsh(laplacian, 1, which="LA", **options)
    return np.array([low.max(), high[0]])


def paper_rate(eigenvalues: Array, spectrum: Array) -> tuple[float, complex, float]:
    """The contraction per tick of the paper's recursion; Assumption 6 says that it is below one.

    Also returns the plant's eigenvalue a and the shift (lambda / lambda_max)^2 that attain it.
    The shift 1 is always among them: the average itself converges as a - 1.
    """
    if not len(eigenvalues):
        return 0.0, 0j, 1.0
    shifts = np.append((spectrum / spectrum.max(initial=0.0)) ** 2, 1.0)
    rates = np.abs(eigenvalues[:, None] - shifts)
    mode, shift = np.unravel_index(np.argmax(rates), rates.shape)
    return float(rates[mode, shift]), complex(eigenvalues[mode]), float(shifts[shift])
