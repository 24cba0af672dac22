"""The overlaps of neighboring samples, and the checks that are based on them."""

import math
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ...._core import matrices
from ...._core.matrices import Array, adjoint, diagonal, frobenius_norm, identity, sym
from ...._tall_arrays import products
from ...._validation.arrays import Argument
from ...._validation.manifold_spec import ManifoldSpec
from ...alignment.matching import Matching
from ...alignment.overlaps import AlignmentInput
from ...alignment.propagation import align_along_tree, build_neighbor_tree
from ...common import warning_messages
from ...common.nodes import Nodes
from ...common.pod_weights import STRONG_MODE_WEIGHT, exceeds_min_weight
from ...common.trees import Tree, build_grid_edges, find_spanning_edges
from ...common.warning_messages import append_sample_pairs
from .axes import Axis
from .discontinuities import find_outlier_steps, is_consistent_step
from .samples import Samples

#: A mode that crosses the cutoff rotates the subspace by π/2, less its smooth motion.
_JUMP_ANGLE = 0.4 * np.pi
#: Two edges run in about the same direction if their cosine exceeds this.
_PARALLEL_COSINE = 0.8
#: A column counts as unchanged if its cosine with its aligned version exceeds this.
_UNCHANGED_COSINE = 0.9
#: Angles that agree to this tolerance are ordered by edge position, not by rounding error.
_TIE_BREAK = 1e-6
#: A column counts as swapped if its cosine with the column of the same index is below
#: ``_MAX_DIAGONAL_COSINE``, and that with another column is above ``_MIN_SWAP_COSINE``.
_MAX_DIAGONAL_COSINE, _MIN_SWAP_COSINE = 0.3, 0.9
#: Prevents warnings at right angles, where rounding errors decide the sign of the cosine.
_COSINE_MARGIN = 1e-12


class Edges(NamedTuple):
    """Pairs of neighboring samples."""

    first: Array
    second: Array
    #: On a grid, the axis along which ``second`` follows ``first``. Otherwise empty.
    axis_indices: Array
    #: ``frames[second]ᴴ frames[first]``.
    overlap: Array
    #: The largest angle by which a direction of the frame, or of the subspace, moves.
    angles: Array
    #: Boolean mask that is True where a subspace jumps by nearly a right angle.
    is_jump: Array
    #: Whether the bases are multiplied by weights. An angle is then that between the two
    #: matrices as vectors, after a Procrustes rotation.
    is_weighted: bool
    #: For weighted bases, the fraction of the norm in the modes that cross the cutoff.
    crossing_fractions: Array

    @classmethod
    def from_nodes(cls, nodes: Nodes, axes: list[Axis], samples: Samples) -> Self:
        """Return the edges of a grid, or of the spanning trees of scattered ``nodes``."""
        if axes:
            periodic = [j for j, axis in enumerate(axes) if axis.period]
            shape = [len(axis.values) for axis in axes]
            first, second, axis_indices = build_grid_edges(shape, periodic)
        else:
            scaled = nodes.scale_to_unit_cube(nodes.parameters_2d)
            first, second = find_spanning_edges(scaled)
            axis_indices = np.zeros(0, int)
        return cls.from_pairs(first, second, axis_indices, samples)

    @classmethod
    def from_pairs(
        cls, first: Array, second: Array, axis_indices: Array, samples: Samples
    ) -> Self:
        """Return the edges from ``samples`` at indices ``first`` to those at ``second``."""
        geometry = samples.geometry
        is_weighted = samples.is_weighted
        overlap = products.compute_pair_grams(samples.points, second, first, geometry.mass)
        crossing = np.zeros(len(first))
        if is_weighted:
            cosines = np.linalg.svdvals(overlap).sum(axis=-1)
            crossing = _compute_crossing_fractions(samples, first, second, overlap)
        elif geometry.is_quotient:
            cosines = np.linalg.svdvals(overlap)
        else:
            cosines = np.linalg.eigvalsh(sym(overlap))
        angles = np.arccos(cosines.reshape(len(first), -1).min(axis=1).clip(-1, 1))
        is_jump = (angles > _JUMP_ANGLE) & geometry.is_quotient | (crossing > 0)
        indices = first, second, axis_indices
        return cls(*indices, overlap, angles, is_jump, is_weighted, crossing)

    @property
    def is_closing(self) -> Array:
        """On a grid, a mask of the edges from the last sample of a period to the first."""
        return self.second < self.first

    def to_grid(self, values: Array, axes: list[Axis]) -> Array:
        """Return per-edge ``values`` in an array indexed by axis and first grid point."""
        sizes = [len(axis.values) for axis in axes]
        grid = np.zeros((len(axes), math.prod(sizes), *values.shape[1:]), values.dtype)
        grid[self.axis_indices, self.first] = values
        return grid.reshape(len(axes), *sizes, *values.shape[1:])


def _compute_crossing_fractions(
    samples: Samples, first: Array, second: Array, overlap: Array
) -> Array:
    """Return the norm fraction of the dominant modes absent at an edge's other endpoint.

    It is zero unless both endpoints have such modes. Otherwise the rank has changed, or the
    weight of a mode has decayed.
    """
    all_indices = np.arange(len(samples.points))
    mass = samples.geometry.mass
    grams = products.compute_pair_grams(samples.points, all_indices, all_indices, mass)
    squares, R = np.linalg.eigh(grams)
    # R maps the weighted bases to their orthonormal modes, and padding columns to zero.
    R = R * (exceeds_min_weight(squares) / np.sqrt(squares))[..., None, :]
    cosines = adjoint(R[second]) @ overlap @ R[first]
    fractions = []
    for end, C in [(first, cosines), (second, adjoint(cosines))]:
        is_strong = squares[end][..., None, :] > STRONG_MODE_WEIGHT**2
        C = C * is_strong
        gram = adjoint(C) @ C + identity(C.shape[-1]) * ~is_strong
        values, vectors = np.linalg.eigh(gram)
        absent = vectors * (values < np.cos(_JUMP_ANGLE) ** 2)[..., None, :]
        fractions.append(frobenius_norm(np.sqrt(squares[end])[..., None] * absent))
    larger = np.where(np.minimum(*fractions) > 0, np.maximum(*fractions), 0)
    return larger.reshape(len(first), -1).max(axis=1)


def check_edges(
    nodes: Nodes, axes: list[Axis], samples: Samples, edges: Edges
) -> list[UserWarning]:
    """Raise if no curve connects the samples. Return one warning per kind of defect."""
    geometry = samples.geometry
    geometry.check_same_component(samples.points, labels=nodes.order)
    first, second = nodes.order[edges.first], nodes.order[edges.second]
    closing = edges.is_closing & bool(axes)
    reported = edges.is_jump  # Edges that already have a discontinuity warning.
    findings: list[tuple[UserWarning, Array]] = []

    if not geometry.is_quotient:
        flips, swaps = _detect_flips_and_swaps(geometry.space, adjoint(edges.overlap))
        if (unaligned := flips | swaps).any():
            i, j = first[unaligned][0], second[unaligned][0]
            if closing[unaligned].all():
                warning = warning_messages.make_nonperiodic_warning(i, j)
                reported = unaligned
            elif not _can_be_aligned(nodes, samples, "order"):
                warning = warning_messages.make_unalignable_warning(i, j)
                reported = unaligned
            else:
                align_hint = ", with parameters=parameters"
                is_sorted = (abs(second - first)[~closing] == 1).all()
                if nodes.parameters_2d.shape[1] == 1 and is_sorted:
                    align_hint = ", with reference='previous' along a sweep"
                signs = bool(flips.any()) and _can_be_aligned(nodes, samples, "sign")
                warning = warning_messages.make_unaligned_warning(
                    j, f"points[{i}]", align_hint, signs_differ=signs
                )
            findings.append((warning, unaligned))

    outliers = _find_outliers(nodes, axes, samples, edges) & ~reported
    # If no mode crosses the cutoff, the error can reach the distance of the two samples.
    distances = 2 * np.sin(edges.angles / 2)
    errors = np.where(edges.crossing_fractions > 0, edges.crossing_fractions, distances)
    for candidates, subset in product((edges.is_jump, outliers), (~closing, closing)):
        if len(indices := np.flatnonzero(candidates & subset)):
            if edges.is_weighted:
                indices = indices[np.argsort(-errors[indices], kind="stable")]
            edge = indices[0]
            warning = warning_messages.make_discontinuity_warning(
                first[edge],
                second[edge],
                edges.angles[edge],
                is_subspace=geometry.is_quotient,
                is_right_angle=bool(edges.is_jump[edge]),
                closes_period=bool(closing[edge]),
                error_fraction=min(errors[edge], 1) if edges.is_weighted else None,
            )
            findings.append((warning, indices))
    return [append_sample_pairs(w, first[pairs], second[pairs]) for w, pairs in findings]


def _detect_flips_and_swaps(space: ManifoldSpec, overlap: Array) -> tuple[Array, Array]:
    """Return boolean masks of the overlaps with a reversed and with a swapped column."""
    cosines = diagonal(overlap)
    max_cosines = np.abs(overlap).max(axis=-2)
    swapped = (np.abs(cosines) < _MAX_DIAGONAL_COSINE) & (max_cosines > _MIN_SWAP_COSINE)
    cosines = np.where(swapped, 1, cosines.real)
    if space.has_two_components:
        # Within one connected component, columns can only be reversed in pairs.
        cosines = np.sort(cosines)[..., :2].mean(axis=-1, keepdims=True)
    flipped = cosines < -_COSINE_MARGIN
    axes = tuple(range(1, swapped.ndim))
    return np.asarray(flipped.any(axes)), np.asarray(swapped.any(axes))


def _can_be_aligned(nodes: Nodes, samples: Samples, by: str) -> bool:
    """Return whether ``align`` with ``by`` and these parameters would change the frames."""
    space, frames = samples.geometry.space, samples.points
    tree = build_neighbor_tree(nodes.raw_parameters, penalties=np.zeros(len(frames)))
    bases = AlignmentInput(space, Argument("points", frames), keeps_lengths=False)
    T = align_along_tree(tree, bases.compute_tree_overlaps(tree), Matching(by))
    return bool(diagonal(T).real.min() < _UNCHANGED_COSINE)


def _find_outliers(nodes: Nodes, axes: list[Axis], samples: Samples, edges: Edges) -> Array:
    """Return a mask of the edges far longer than their neighbors along the same axis."""
    if not axes:
        scaled = nodes.scale_to_unit_cube(nodes.parameters_2d)
        return _find_scattered_outliers(scaled, samples, edges)
    is_outlier = np.zeros(len(edges.first), bool)
    positions = np.unravel_index(edges.first, [len(axis.values) for axis in axes])
    for j, axis in enumerate(axes):
        # Exclude the zero-length edge between the first sample and its periodic repeat.
        steps = (edges.axis_indices == j) & ~(edges.is_closing & axis.is_closed)
        gaps = np.diff(axis.knots)[axis.intervals.start + positions[j][steps]]
        gaps /= axis.period or np.ptp(axis.values)
        first, second = edges.first[steps], edges.second[steps]
        is_outlier[steps] = find_outlier_steps(first, second, edges.angles[steps], gaps)
    return is_outlier


def _find_scattered_outliers(points: Array, samples: Samples, edges: Edges) -> Array:
    """Return a mask of spanning-tree outliers that no collinear step is consistent with.

    The adjacent edges in the tree may follow a parameter with far less influence. Among
    edges of equal length, the tree prefers the smallest angles. So it crosses a jump as few
    times as possible, and those crossings are not compared with each other.
    """
    starts, stops, angles = points[edges.first], points[edges.second], edges.angles
    gaps = np.linalg.norm(stops - starts, axis=1)
    direction = matrices.make_seeded_random(points.shape[1], 1)[:, 0]
    ties = _TIE_BREAK * (starts + stops) @ direction
    tree = Tree.make_minimum_spanning(edges.first, edges.second, gaps * (1 + angles + ties))
    in_tree = tree.has_edges(edges.first, edges.second)
    is_outlier = np.zeros_like(in_tree)
    columns = edges.first, edges.second, angles, gaps
    is_outlier[in_tree] = find_outlier_steps(*(X[in_tree] for X in columns))
    is_regular = np.zeros(len(points), bool)  # Steps from outlier samples are ignored.
    is_regular[np.array([edges.first, edges.second])[:, in_tree & ~is_outlier]] = True
    spacing = np.median(gaps)
    for edge in np.flatnonzero(is_outlier):
        ends = edges.first[edge], edges.second[edge]
        orientations = ends, ends[::-1]
        pairs = [(b, c) for a, b in orientations for c in _find_continuation(points, a, b)]
        first, second = np.array(pairs, int).reshape(-1, 2).T
        if not len(first):  # No collinear edge exists for comparison.
            is_outlier[edge] = False
            continue
        collinear = Edges.from_pairs(first, second, edges.axis_indices, samples)
        lengths = np.linalg.norm(points[second] - points[first], axis=1)
        is_consistent = is_consistent_step(
            angles[edge], gaps[edge], collinear.angles, lengths, spacing
        )
        is_outlier[edge] = not (is_consistent & is_regular[first]).any()
    return is_outlier


def _find_continuation(points: Array, start: int, end: int) -> Array:
    """Return at most one index: the point that best extends the edge ``(start, end)``."""
    step = points[end] - points[start]
    offsets = points - points[end]
    lengths = np.linalg.norm(offsets, axis=1) * np.linalg.norm(step)
    candidates = np.flatnonzero(offsets @ step > _PARALLEL_COSINE * lengths)
    return candidates[np.linalg.norm(offsets[candidates] - step, axis=1).argsort()[:1]]
