"""Bases for sampled subspaces, each rotated toward the basis of a neighbor.

Successive Procrustes rotations are a discrete parallel transport of the basis. Transport
around a period rotates it by the *holonomy*. Distributing the inverse of that rotation
uniformly over the period makes the basis periodic. The exception is a real basis whose
holonomy is a reflection, as on a Möbius strip: each period multiplies it by a fixed
reflection.

A jump divides a grid into irregular regions, over which no transport paths vary smoothly.
The bases in such a region are instead all rotated toward its central sample.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array, csgraph

from ...._core import matrices
from ...._core.matrices import Array, adjoint, diagonal, identity, polar_factor, sym
from ...._core.rotation_exp import SkewSpectrum
from ...._core.rotation_log import log_rotation
from ...._tall_arrays import products
from ...._validation.manifold_spec import ManifoldSpec
from ...common.pod_weights import STRONG_MODE_WEIGHT
from ...common.trees import Tree, compute_comb_weights
from ...common.warning_messages import append_sample_pairs, make_gauge_warning
from ..evaluation.evaluators import FitData
from ..sampling.axes import Axis, group_indices
from ..sampling.edges import Edges

#: Smaller rotations are skipped, so that fixing the gauge twice changes nothing.
_NEGLIGIBLE_ROTATION = 1e-13
#: No continuous basis connects neighbors that differ by a rotation of π. The warning is
#: emitted below this cosine, which leaves a margin.
_DISCONTINUITY_COSINE = -0.5
#: The magnitude of a seeded perturbation that determines the sign of an angle of exactly π.
_TIE_BREAK = 1e-6
#: A region is aligned with its central sample only if no principal cosine is below this. At
#: zero, the Procrustes rotation is discontinuous.
_MIN_CENTRAL_COSINE = 0.2


class Gauge(NamedTuple):
    """The rotations that align the bases on a grid with their neighbors."""

    #: Of shape ``(N, k, p, p)``, for the ``k`` factors of a product.
    rotations: Array
    #: Of shape ``(k, p, p)``: the reflection of each factor, or the identity.
    reflection: Array
    #: Of shape ``(d, k)``: True where one period of an axis reflects a factor.
    is_reflected: Array

    @classmethod
    def from_data(cls, data: FitData) -> Self:
        """Transport the first basis over the grid, and remove each period's holonomy."""
        edges = data.edges
        p = edges.overlap.shape[-1]
        procrustes = polar_factor(edges.overlap).reshape(len(edges.first), -1, p, p)
        k = procrustes.shape[1]
        if len(data.axes) > 1 and edges.is_jump.any():
            _remove_region_holonomy(procrustes, data)
        rotations = _transport_over_grid(edges, procrustes)
        reflection = np.tile(identity(p), (k, 1, 1))
        gauge = cls(rotations, reflection, np.zeros((len(data.axes), k), bool))
        steps = edges.overlap if edges.is_weighted else procrustes
        for j, axis in enumerate(data.axes):
            if axis.period is not None:
                mismatches = edges.to_grid(gauge.rotate_overlaps(edges, steps), data.axes)
                correction = gauge.invert_holonomy(j, mismatches[j], edges)
                fractions = (axis.values - axis.values[0]) / axis.period
                gauge.distribute_correction(j, fractions, correction)
        return gauge

    def rotate_overlaps(self, edges: Edges, overlaps: Array) -> Array:
        """Return the ``overlaps`` along ``edges`` after the bases are rotated."""
        R = self.rotations
        overlaps = overlaps.reshape(-1, *R.shape[1:])
        return adjoint(R[edges.second]) @ overlaps @ R[edges.first]

    def compute_overlaps(self, edges: Edges) -> Array:
        """Return the overlaps of rotated neighbors, with any reflection undone."""
        overlaps = self.rotate_overlaps(edges, edges.overlap)
        reflected = self.is_reflected[edges.axis_indices] & edges.is_closing[:, None]
        return np.where(reflected[..., None, None], self.reflection @ overlaps, overlaps)

    def find_discontinuities(self, edges: Edges) -> Array:
        """Return a mask of the non-jump edges whose rotated bases remain misaligned."""
        left, values, right = np.linalg.svd(self.compute_overlaps(edges))
        rotations = (left * (values > STRONG_MODE_WEIGHT**2)[..., None, :]) @ right
        cosines = np.linalg.eigvalsh(sym(rotations))
        return (cosines.min(axis=(1, 2)) < _DISCONTINUITY_COSINE) & ~edges.is_jump

    def double_reflecting_periods(
        self, axes: list[Axis], frames: Array
    ) -> tuple[list[Axis], Array]:
        """Double each period that reflects ``frames``, so that they become periodic."""
        if not self.is_reflected.any():
            return axes, frames
        axes = list(axes)
        shape = frames.shape[1:]
        grid = frames.reshape(*(len(axis.values) for axis in axes), -1, *shape[-2:])
        for j in np.flatnonzero(self.is_reflected.any(axis=1)).tolist():
            one_period = grid[(slice(None),) * j + (slice(len(axes[j].intervals)),)]
            is_reflected = self.is_reflected[j, :, None, None]
            reflections = np.where(is_reflected, self.reflection, identity(shape[-1]))
            grid = np.concatenate([one_period, one_period @ reflections], axis=j)
            axes[j] = axes[j].double_period()
        return axes, grid.reshape(-1, *shape)

    def invert_holonomy(self, j: int, mismatches: Array, edges: Edges) -> Array:
        """Return the rotations that close the period of axis ``j``, up to a reflection.

        ``mismatches`` contains, at each grid point, the overlap with the next sample on
        this axis, or its polar factor.
        """
        # The later axes were transported from their first sample, and share its holonomy.
        lines = mismatches.reshape(*mismatches.shape[: j + 1], -1, *mismatches.shape[-3:])
        left, _, right = np.linalg.svd(lines[..., -1, 0, :, :, :])
        holonomy = left @ right
        correction = adjoint(holonomy)
        if holonomy.dtype.kind == "c":
            return correction
        correction = correction @ self._find_reflection(j, holonomy[(0,) * j])
        # Beyond a jump or a large holonomy, grid lines may differ in the reflection.
        improper = np.linalg.det(correction) < 0
        if edges.is_weighted:  # Reflect the mode of least weight, whose sign is arbitrary.
            reflection = _make_householder(right[improper][:, -1])
            correction[improper] = reflection @ correction[improper]
        else:  # No rotation makes such a grid line periodic.
            correction[improper] = identity(holonomy.shape[-1])
        return correction

    def distribute_correction(self, j: int, fractions: Array, correction: Array) -> None:
        """Rotate the bases along axis ``j`` by ``correction`` raised to ``fractions``."""
        k, p, _ = self.reflection.shape
        times = fractions.reshape(-1, *(1,) * (j + 1))
        powers = np.moveaxis(_compute_unwrapped_logs(correction).exp(times, p), 0, j)
        R = self.rotations.reshape(*powers.shape[: j + 1], -1, k, p, p)
        R[...] = R @ powers[..., None, :, :, :]

    def _find_reflection(self, j: int, holonomy: Array) -> Array:
        """Record which factors axis ``j`` reflects. Return each reflection or ``I``."""
        eye = identity(holonomy.shape[-1])
        self.is_reflected[j] = np.linalg.det(holonomy) < 0
        is_new = self.is_reflected[j] & ~self.is_reflected[:j].any(axis=0)
        _, vectors = np.linalg.eigh(sym(holonomy[is_new]))
        self.reflection[is_new] = _make_householder(vectors[..., 0])
        return np.where(self.is_reflected[j, :, None, None], self.reflection, eye)


def fix_gauge_in_place(
    data: FitData, *, affects_subspaces: bool
) -> tuple[Gauge, list[UserWarning]]:
    """Rotate the sampled bases, and their velocities, to match their neighbors.

    Return the gauge, and a warning if it is discontinuous. ``affects_subspaces`` is whether
    such a discontinuity also corrupts the interpolated subspaces.
    """
    gauge = Gauge.from_data(data)
    arrays = [X for X in (data.samples.points, data.samples.velocities) if X is not None]
    rotate_in_place(arrays, gauge.rotations)
    mask = gauge.find_discontinuities(data.edges)
    if not mask.any():
        return gauge, []
    first, second = data.nodes.order[[data.edges.first[mask], data.edges.second[mask]]]
    warning = make_gauge_warning(first[0], second[0], affects_subspaces=affects_subspaces)
    return gauge, [append_sample_pairs(warning, first, second)]


def _make_householder(normals: Array) -> Array:
    """Return the Householder reflections for the real unit vectors ``normals``."""
    return identity(normals.shape[-1]) - 2 * normals[:, :, None] * normals[:, None]


def _compute_unwrapped_logs(rotations: Array) -> SkewSpectrum:
    """Return logarithms of a grid of rotations, unwrapped so that they are continuous."""
    p = rotations.shape[-1]
    L, _ = log_rotation(rotations.reshape(-1, p, p))
    spectrum = SkewSpectrum.from_generator(L.reshape(rotations.shape))
    angles, P = spectrum.frequencies, spectrum.vectors
    for index in np.ndindex(rotations.shape[:-3]):
        if any(index):  # Unwrap toward a neighbor's angles, matched by eigenvector.
            last = np.flatnonzero(index)[-1]
            previous = (*index[:last], index[last] - 1, *index[last + 1 :])
            similarity = np.abs(adjoint(P[index]) @ P[previous]) ** 2
            expected = np.einsum("kij,kj->ki", similarity, angles[previous])
        else:
            bias = matrices.make_seeded_skew(p, rotations.dtype)
            expected = _TIE_BREAK * diagonal(adjoint(P[index]) @ bias @ P[index]).imag
        angles[index] += 2 * np.pi * np.round((expected - angles[index]) / (2 * np.pi))
    return spectrum


def _remove_region_holonomy(steps: Array, data: FitData) -> None:
    """Overwrite the rotations ``steps`` within each region so that it has no holonomy.

    With ``Pᵢ`` the Procrustes rotation of the sample ``i`` toward the region's center, the
    step from ``i`` to ``j`` becomes ``Pⱼ Pᵢᴴ``. Every path then gives the same basis.
    """
    frames = data.samples.points
    edges = data.edges
    is_smooth = ~edges.is_jump
    ends = edges.first[is_smooth], edges.second[is_smooth]
    graph = coo_array((np.ones(len(ends[0])), ends), (len(frames), len(frames)))
    count, regions = csgraph.connected_components(graph, directed=False)
    positions = np.argwhere(np.ones([len(axis.values) for axis in data.axes]))
    centers = np.empty(count, int)
    for region, indices in group_indices(regions):
        offsets = positions[indices] - positions[indices].mean(axis=0)
        centers[region] = indices[(offsets**2).sum(axis=1).argmin()]

    all_indices = np.arange(len(frames))
    mass = data.samples.geometry.mass
    overlaps = products.compute_pair_grams(frames, all_indices, centers[regions], mass)
    left, cosines, right = np.linalg.svd(overlaps.reshape(len(frames), *steps.shape[1:]))
    wide_regions = regions[cosines.min(axis=(1, 2)) < _MIN_CENTRAL_COSINE]
    replaced = is_smooth & ~np.isin(regions[edges.first], wide_regions)
    P = left @ right
    steps[replaced] = P[edges.second[replaced]] @ adjoint(P[edges.first[replaced]])


def _transport_over_grid(edges: Edges, procrustes: Array) -> Array:
    """Transport along a comb-shaped spanning tree that avoids the edges with a jump."""
    inner = np.flatnonzero(~edges.is_closing)
    first, second = edges.first[inner], edges.second[inner]
    weights = compute_comb_weights(second, edges.axis_indices[inner])
    tree = Tree.make_minimum_spanning(first, second, weights + 2.0 * edges.is_jump[inner])

    pairs = zip(first.tolist(), second.tolist(), strict=True)
    edge_indices = dict(zip(pairs, inner, strict=True))
    steps = [
        procrustes[edge_indices[i, j]] if i < j else adjoint(procrustes[edge_indices[j, i]])
        for i, j in zip(tree.parents.tolist(), tree.children.tolist(), strict=True)
    ]
    return _accumulate_rotations(tree, np.stack(steps))


def transport_along_line(space: ManifoldSpec, arrays: list[Array]) -> None:
    """Rotate each basis in ``arrays[0]`` toward its predecessor, and ``arrays[1:]`` too."""
    frames = arrays[0]
    procrustes = polar_factor(space.gram(frames[1:], frames[:-1]))
    rotate_in_place(arrays, _accumulate_rotations(Tree.make_path(len(frames)), procrustes))


def _accumulate_rotations(tree: Tree, steps: Array) -> Array:
    """Return the reorthonormalized products of the rotations ``steps`` along ``tree``."""
    R = tree.propagate(steps)
    return R @ matrices.approximate_inverse_sqrt(adjoint(R) @ R)


def rotate_in_place(arrays: list[Array], rotations: Array) -> None:
    """Right-multiply each of ``arrays`` by ``rotations``, unless they are negligible."""
    p = rotations.shape[-1]
    if np.abs(rotations - identity(p)).max() > _NEGLIGIBLE_ROTATION:
        for X in arrays:
            products.transform_in_place(X, rotations.reshape(*X.shape[:-2], p, p))
