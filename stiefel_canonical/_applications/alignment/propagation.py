"""Alignment of each frame to an already aligned neighbor."""

import math
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._core.matrices import EPS, TINY, Array, adjoint, diagonal, polar_factor
from ..._validation.manifold_spec import ManifoldSpec
from ..common.nodes import build_monomials, find_grid_lines, to_parameters_2d
from ..common.trees import Tree, build_grid_edges, compute_comb_weights, find_spanning_edges
from .matching import Matching
from .overlaps import AlignmentInput, Overlaps, Scaling

#: If two eigenvalues cross between uniform samples, their gap falls to at most a third of
#: the adjacent gaps. Above this ratio they count as separated.
_WIDE_GAP_RATIO = 0.5
#: In a consensus they count as separated if their gap exceeds this many deviations.
_WIDE_GAP_DEVIATIONS = 6
#: Cosine above which two columns count as a close match.
_CLOSE_MATCH_COSINE = 0.95
#: Degree of the fit at a crossing, which is that of the default spline.
_FIT_DEGREE = 3
#: Maximum 1-norm of the fit's weights. Extrapolation by one step needs up to 15.
_MAX_AMPLIFICATION = 16
#: The fit is unresolved if the norm of a column differs from 1 by more than this.
_MAX_FIT_ERROR = 0.1
_find_unique_rows = partial(np.unique, return_index=True, return_inverse=True, axis=0)


def build_neighbor_tree(parameters: Array, penalties: Array) -> Tree:
    """Return a tree of neighboring samples, independent of their order, units and repeats.

    The root minimizes ``penalties``, and edges at samples with higher ones are avoided.
    """
    axes, indices = find_grid_lines(parameters)
    _, distinct, inverse = _find_unique_rows(indices)
    sizes = [len(axis) for axis in axes]
    if math.prod(sizes) == len(distinct):
        starts, ends, edge_axes = build_grid_edges(sizes)
        costs = compute_comb_weights(ends, edge_axes)
    else:
        coordinates = _normalize_parameters(to_parameters_2d(parameters)[distinct])
        coordinates, kept, merged = _find_unique_rows(coordinates)
        distinct, inverse = distinct[kept], merged[inverse]
        starts, ends = find_spanning_edges(coordinates)
        lengths = np.linalg.norm(coordinates[starts] - coordinates[ends], axis=1)
        costs = np.argsort(np.lexsort([starts, ends, lengths])) / len(lengths)  # No ties.
    # Connect each sample with a repeated parameter to the first sample with that parameter.
    repeats = np.setdiff1d(np.arange(len(parameters)), distinct)
    first = np.r_[distinct[starts], distinct[inverse[repeats]]]
    second = np.r_[distinct[ends], repeats]

    penalties = 2 * (penalties - penalties.min())  # These exceed any difference in costs.
    weights = np.r_[costs, np.ones(len(repeats))] + penalties[first] + penalties[second]
    return Tree.make_minimum_spanning(first, second, weights, root=int(penalties.argmin()))


def _normalize_parameters(parameters: Array) -> Array:
    """Scale each parameter to [0, 1], and round it so that its unit cannot break a tie."""
    extent = np.ptp(parameters, axis=0)
    scaled = (parameters - parameters.min(axis=0)) / np.where(extent > 0, extent, 1)
    return scaled.astype(np.float32).astype(float)


def align_along_tree(tree: Tree, overlaps: Overlaps, matching: Matching) -> Array:
    """Return ``T`` for each frame, from its overlap with its parent in ``tree``."""

    def match_child(child: int, overlap: Array) -> Array:
        return overlaps.match(matching.select_frames(child), overlap)

    return tree.propagate(overlaps.values, match_child)


def align_along_sweep(overlaps: Overlaps, matching: Matching) -> Array:
    """Return ``T`` for each frame, from its overlap with the previous frame."""
    T = align_along_tree(Tree.make_path(len(overlaps.values) + 1), overlaps, matching)
    if matching.tied is None:
        return T

    # The eigenvectors of an initially repeated eigenvalue are arbitrary until it splits.
    # So they are aligned backward, from the first frame after the split.
    always_tied = np.logical_and.accumulate(_transform_ties(matching.tied, T))
    splits = [i for i in range(1, len(T)) if (always_tied[i] != always_tied[i - 1]).any()]
    for i in reversed(range(max(splits, default=0))):
        overlap = adjoint(overlaps.values[i] @ T[i]) @ T[i + 1]
        T[i] = T[i] @ overlaps.match(Matching("sign", always_tied[i]), overlap)
    return T


def refine_crossings(
    bases: AlignmentInput, scaling: Scaling, T: Array, tied: Array, parameters: Array
) -> None:
    """Update ``T`` in place at the samples that have more ties than their neighbors.

    Matching their tied columns to one neighbor errs by one step. So they are matched to a
    moving least-squares fit of the nearest aligned samples with fewer ties.
    """
    tie_counts = tied.reshape(len(tied), -1).sum(axis=1)
    masks = _transform_ties(tied, T)
    _, ranks = find_grid_lines(parameters)  # Their distances suit graded grids too.
    nodes = to_parameters_2d(parameters)
    stencil_size = 2 * math.comb(nodes.shape[1] + _FIT_DEGREE, _FIT_DEGREE)
    for tie_count in np.unique(tie_counts)[1:]:
        regular = np.flatnonzero(tie_counts < tie_count)
        tree = KDTree(ranks[regular])
        for i in np.flatnonzero(tie_counts == tie_count):
            distances, nearest = tree.query(ranks[i], range(1, stencil_size + 1)[: tree.n])
            stencil = regular[nearest]
            weights = _compute_fit_weights(nodes[stencil] - nodes[i], distances)
            if np.abs(weights).sum() > _MAX_AMPLIFICATION:
                continue
            star = Tree(stencil, np.full_like(stencil, i))
            overlaps = bases.compute_tree_overlaps(star, scaling).values @ T[stencil]
            R = adjoint(T[i]) @ np.tensordot(weights, overlaps, 1) * masks[i]
            norms = np.linalg.norm(R, axis=-2, keepdims=True)
            if np.abs(norms - 1).max() <= _MAX_FIT_ERROR:
                T[i] @= polar_factor(R) * masks[i] if scaling.are_frames else R / norms


def _compute_fit_weights(offsets: Array, distances: Array) -> Array:
    """Return the weights of the values at ``offsets`` in the fit's value at the origin."""
    # Small offsets give priority to low degrees if the nodes determine no full polynomial.
    offsets = 0.01 * offsets / (np.abs(offsets).max(axis=0) + TINY)
    decay = (1 + distances) ** -4
    return decay * np.linalg.pinv(build_monomials(offsets, _FIT_DEGREE) * decay)[:, 0]


def find_unresolved_swaps(
    tree: Tree, overlaps: Array, T: Array, values: Array, tied: Array | None
) -> Array:
    """Return a boolean mask of the edges where columns with separated eigenvalues swap.

    At a resolved crossing the eigenvalue gap is smaller than on the adjacent edges. An
    unresolved crossing is still accepted if it is isolated and the columns match closely.
    ``values`` contains the eigenvalues of the aligned columns.
    """
    parents, children = tree
    gaps = values[..., None] - values[..., None, :]
    if tied is not None:
        gaps[_transform_ties(tied, T)] = 0
    # Two columns swap if both source indices change and their eigenvalues change order.
    sources = np.abs(T).argmax(axis=-2)
    is_moved = (sources[parents] != sources[children])[..., None]
    is_reordered = (gaps[parents].conj() * gaps[children]).real < 0
    swaps = is_moved & adjoint(is_moved) & is_reordered

    # They are separated if their gap on this edge is not much below that on adjacent edges.
    gaps = np.abs(gaps)
    edge_min = np.minimum(gaps[parents], gaps[children])
    edge_max = np.maximum(gaps[parents], gaps[children])
    node_max = _reduce_incident_edges(np.maximum, tree, edge_max)
    adjacent_max = np.maximum(node_max[parents], node_max[children])
    is_separated = edge_min > _WIDE_GAP_RATIO * adjacent_max

    # A swap is isolated if it is the only one at both endpoints of its edge.
    counts = _reduce_incident_edges(np.add, tree, swaps.astype(int))
    is_isolated = counts[parents] + counts[children] == 2
    cosines = np.abs(diagonal(adjoint(T[children]) @ overlaps @ T[parents]))[..., None]
    is_unresolved = swaps & is_separated & ~(is_isolated & (cosines > _CLOSE_MATCH_COSINE))
    return is_unresolved.any(axis=tuple(range(1, is_unresolved.ndim)))


def find_consensus_swaps(space: ManifoldSpec, aligned: Array, values: Array) -> Array:
    """Return a boolean mask of the frames whose columns swap separated eigenvalues.

    Swaps are relative to frame 0, and accepted if the columns match closely in all frames.
    """
    keys = values.real + values.imag
    keys /= np.abs(keys).max(axis=-1, keepdims=True) + TINY
    spectra = np.sort(keys)
    gaps = np.diff(spectra)
    is_separated = gaps.min(axis=0) > _WIDE_GAP_DEVIATIONS * gaps.std(axis=0) + EPS**0.5
    is_above = keys[..., None] > spectra[..., None, :-1]
    clusters = (is_above & is_separated[..., None, :]).sum(axis=-1)
    cosines = diagonal(space.gram(aligned, aligned.mean(axis=0))).real.min(axis=0)
    is_swapped = (clusters != clusters[0]) & (cosines < _CLOSE_MATCH_COSINE)
    return is_swapped.reshape(len(aligned), -1).any(axis=1)


def _transform_ties(tied: Array, T: Array) -> Array:
    """Return the mask ``tied`` for the columns of ``X T`` instead of those of ``X``."""
    return adjoint(np.abs(T)) @ tied @ np.abs(T) > 0


def _reduce_incident_edges(ufunc: np.ufunc, tree: Tree, edge_values: Array) -> Array:
    """Reduce nonnegative ``edge_values`` with ``ufunc`` over the edges at each node."""
    result = np.zeros((len(edge_values) + 1, *edge_values.shape[1:]), edge_values.dtype)
    for endpoints in tree:
        ufunc.at(result, endpoints, edge_values)
    return result
