"""Analysing the communication graph: its centre, its distances and its Laplacian spectrum."""

import sys
from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import scipy.sparse.linalg

from dsst_agents.core.arrays import Array
from dsst_agents.core.graphs import arcs, spanning_tree
from dsst_agents.scenario.loaded import Gains

_TYPICAL = 7  # a forecast looks at this many nodes, from central to remote, to save time
_DENSE = 2000  # above this many nodes, the whole Laplacian spectrum costs too much to compute


@dataclass(frozen=True, eq=False)
class Topology:
    """The properties of the communication graph that estimators are designed from."""

    components: list[list[int]]  # largest first
    roots: Array  # all nodes, most central first: the order in which they become the tree's root
    diameter: int
    depth: int  # the longest path in the spanning tree of the first root
    hops: Array  # to a few nodes, central to remote, from each; 0 where there is no path
    spectrum: Array  # the Laplacian's non-zero eigenvalues; only the extreme two if it is large


def analyse(
    p: int,
    edges: tuple[tuple[int, int], ...],
    weights: Array | None = None,
    absent_directions: tuple[tuple[int, int], ...] = (),
) -> Topology:
    """Analyse a graph of p nodes. `weights`, one for each edge, affect only the spectrum.

    The distances follow the links' directions. The components, tree and spectrum ignore them.
    """
    graph = nx.empty_graph(p)
    graph.add_edges_from(edges)
    components = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    # Every link is turned round, so a search from a node finds the hops that lead to it.
    backwards = (
        directed_graph(p, edges, absent_directions).reverse() if absent_directions else graph
    )
    adjacency = nx.to_scipy_sparse_array(backwards, dtype=float)
    # Before scipy 1.15, Dijkstra takes only 32-bit indices.
    adjacency.indices = adjacency.indices.astype(np.int32)
    adjacency.indptr = adjacency.indptr.astype(np.int32)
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
        if weights is not None:
            nx.set_edge_attributes(graph, dict(zip(edges, weights.tolist(), strict=True)), "weight")
        weighted = nx.to_scipy_sparse_array(graph, dtype=float)
        spectrum = _spectrum(scipy.sparse.csgraph.laplacian(weighted), len(components))
    typical = roots[np.linspace(0, p - 1, min(p, _TYPICAL)).astype(int)]
    hops = scipy.sparse.csgraph.shortest_path(adjacency, "D", unweighted=True, indices=typical)
    hops = np.nan_to_num(hops, posinf=0).astype(int)
    return Topology(components, roots, int(eccentricity.max()), depth, hops, spectrum)


def directed_graph(
    p: int, edges: tuple[tuple[int, int], ...], absent_directions: tuple[tuple[int, int], ...]
) -> nx.DiGraph:
    graph = nx.empty_graph(p, nx.DiGraph)
    graph.add_edges_from(arcs(edges, absent_directions))
    return graph


def _spectrum(laplacian: scipy.sparse.sparray, zeros: int) -> Array:
    if laplacian.shape[0] <= _DENSE:
        return scipy.linalg.eigvalsh(laplacian.toarray())[zeros:]
    options = {"return_eigenvectors": False, "v0": np.cos(np.arange(laplacian.shape[0]))}
    low = scipy.sparse.linalg.eigsh(laplacian.tocsc(), 2, sigma=-1e-3, **options)
    high = scipy.sparse.linalg.eigsh(laplacian, 1, which="LA", **options)
    return np.array([low.max(), high[0]])


def paper_rate(
    eigenvalues: Array, spectrum: Array, gains: Gains | None = None
) -> tuple[float, complex, complex]:
    """Return the contraction per tick of the paper's recursion. Assumption 6 needs it below one.

    By the paper's Lemma 4, its error has the eigenvalues a - mu, for each a of the plant and

        mu^2 - (1 + q) mu + k_P q = 0,    q = 2 k_I^2 lambda^2.

    The paper's own gains give mu = (lambda / lambda_max)^2 and 1. The average itself converges as
    a - 1, whatever the gains. Also returns the a and the mu that attain the rate.
    """
    if not len(eigenvalues):
        return 0.0, 0j, 1.0
    k_P, k_I = gains or Gains()
    q = (spectrum / spectrum.max(initial=0.0)) ** 2 if k_I is None else 2 * (k_I * spectrum) ** 2
    shifts = np.append(q, 1.0).astype(complex)
    if k_P != 1:
        larger = (1 + q + np.sqrt((1 + q) ** 2 - 4 * k_P * q + 0j)) / 2
        shifts = np.concatenate([larger, k_P * q / larger, [1.0]])
    rates = np.nan_to_num(np.abs(eigenvalues[:, None] - shifts), nan=sys.float_info.max)
    mode, shift = np.unravel_index(np.argmax(rates), rates.shape)
    return float(rates[mode, shift]), complex(eigenvalues[mode]), complex(shifts[shift])
