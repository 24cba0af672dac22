"""Spanning trees of the samples, and the propagation of an alignment along them."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from ..._core.matrices import TINY, Array, identity

#: Relative tolerance within which lengths are tied. It covers float32 parameters.
_LENGTH_RTOL = 5e-5
#: Number of nearest neighbors, which contain nearly all edges of a spanning tree.
_NEIGHBOR_COUNT = 20


class Tree(NamedTuple):
    """Edges from parents to children. Each parent is the root, or an earlier child."""

    parents: Array
    children: Array

    @classmethod
    def make_path(cls, node_count: int) -> Self:
        """Return the path graph in which node ``i`` is the parent of node ``i + 1``."""
        return cls(np.arange(node_count - 1), np.arange(1, node_count))

    @classmethod
    def make_minimum_spanning(
        cls, first: Array, second: Array, weights: Array, root: int = 0
    ) -> Self:
        """Return the minimum spanning tree of a connected graph with distinct edges."""
        node_count = max(first.max(initial=0), second.max(initial=0)) + 1
        # SciPy treats a weight of zero as a missing edge.
        graph = coo_array((weights + TINY, (first, second)), (node_count, node_count))
        tree = csgraph.minimum_spanning_tree(graph)
        order, parents = csgraph.breadth_first_order(tree, root, directed=False)
        return cls(parents[order[1:]], order[1:])

    def has_edges(self, first: Array, second: Array) -> Array:
        """Return a boolean mask that is True where ``(first[i], second[i])`` is an edge."""
        parent = np.full(len(self.children) + 1, -1)
        parent[self.children] = self.parents
        return (parent[first] == second) | (parent[second] == first)

    def propagate(
        self, overlaps: Array, match: Callable[[int, Array], Array] | None = None
    ) -> Array:
        """Return for each node the matrix ``T`` that aligns it with its aligned parent.

        ``overlaps`` contains ``childᴴ parent`` for each edge. ``match`` maps a child index
        and its overlap with the aligned parent to its ``T``, and may be omitted if
        ``overlaps`` are unitary. The root has ``T = I``.
        """
        T = np.empty((len(overlaps) + 1, *overlaps.shape[1:]), overlaps.dtype)
        T[:] = identity(T.shape[-1])
        edges = zip(self.parents.tolist(), self.children.tolist(), overlaps, strict=True)
        for parent, child, overlap in edges:
            aligned = overlap @ T[parent]
            T[child] = aligned if match is None else match(child, aligned)
        return T


def build_grid_edges(
    sizes: list[int], periodic_axes: Container[int] = ()
) -> tuple[Array, Array, Array]:
    """Return both endpoints and the axis of each edge of a grid numbered in C order.

    Each axis in ``periodic_axes`` also has an edge from its last node to its first.
    """
    grid = np.arange(math.prod(sizes)).reshape(sizes)
    parts = []
    for j in range(len(sizes)):
        edges = np.stack([grid, np.roll(grid, -1, j), np.full(sizes, j)])
        if j not in periodic_axes:
            edges = np.delete(edges, -1, j + 1)
        parts.append(edges.reshape(3, -1))
    first, second, edge_axes = np.concatenate(parts, axis=1)
    return first, second, edge_axes


def compute_comb_weights(second: Array, edge_axes: Array) -> Array:
    """Return weights for the edges of a grid whose minimum spanning tree is a comb graph.

    The tree follows the first axis, then the second, and so on, so neighboring nodes have
    neighboring paths from the root. A basis that is transported along the tree therefore
    varies smoothly, despite the holonomy around loops.
    """
    last_axis = np.zeros(second.max(initial=0) + 1, int)
    np.maximum.at(last_axis, second, edge_axes)
    return np.where(edge_axes == last_axis[second], 1.0, 2.0)


def find_spanning_edges(points: Array) -> tuple[Array, Array]:
    """Return the edges of a Euclidean minimum spanning tree, and edges tied with them.

    This is Borůvka's algorithm, which joins each component to its nearest other one. Each
    point has few candidate edges, and sorting makes them independent of the input order.
    """
    order = np.lexsort(points.T[::-1])
    points = points[order]
    count = len(points)
    ranks = range(1, min(_NEIGHBOR_COUNT, count) + 1)
    near_lengths, near_indices = KDTree(points).query(points, ranks)
    labels = np.arange(count)
    edges = []
    while labels.any():
        neighbors = near_indices
        lengths = np.where(labels[neighbors] != labels[:, None], near_lengths, np.inf)
        shortest = _compute_component_minima(labels, lengths)
        # Skip the components in which a shorter edge may lead beyond the nearest neighbors.
        shortest[shortest >= _compute_component_minima(labels, near_lengths[:, -1:])] = -1
        if (shortest < 0).all():
            lengths, neighbors = _query_other_components(points, labels)
            shortest = _compute_component_minima(labels, lengths)
        rows, columns = np.nonzero(lengths <= (1 + _LENGTH_RTOL) * shortest[:, None])
        pairs = np.sort([rows, neighbors[rows, columns]], axis=0)
        edges.append(pairs[0] * count + pairs[1])
        # Join each component along one edge, since two tied ones can bypass a shorter one.
        minima = np.flatnonzero(lengths[rows, columns] == shortest[rows])
        _, selected = np.unique(labels[rows[minima]], return_index=True)
        joined = labels[pairs[:, minima[selected]]]
        graph = coo_array((np.ones(joined.shape[1]), joined), 2 * [labels.max() + 1])
        labels = csgraph.connected_components(graph, directed=False)[1][labels]
    first, second = np.divmod(np.unique(np.concatenate(edges)), count)
    return order[first], order[second]


def _compute_component_minima(labels: Array, lengths: Array) -> Array:
    """Return for each point the minimum of the rows of ``lengths`` that have its label."""
    minima = np.full(len(labels), np.inf)
    np.minimum.at(minima, labels, lengths.min(axis=1))
    return minima[labels]


def _query_other_components(points: Array, labels: Array) -> tuple[Array, Array]:
    """For each label bit, return distance and index of the nearest point that differs."""
    shape = len(points), int(labels.max()).bit_length()
    lengths, neighbors = np.empty(shape), np.empty(shape, int)
    for bit, value in np.ndindex(shape[1], 2):
        mask = (labels >> bit) % 2 == value
        lengths[mask, bit], nearest = KDTree(points[~mask]).query(points[mask])
        neighbors[mask, bit] = np.flatnonzero(~mask)[nearest]
    return lengths, neighbors
