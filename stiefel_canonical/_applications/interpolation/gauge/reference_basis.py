"""The reference basis: an entrywise spline through the gauge-fixed bases of the samples.

On a grid, the interpolated subspaces are computed in bases that differ between cells. Each
is therefore rotated toward this spline. The spline is a tensor product of cubic Hermite
splines and linear in the samples, so it is C¹ and of fourth order, and so is the result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...._core.matrices import Array, sym
from ..evaluation.evaluators import FitData
from ..sampling.axes import split_at_jumps
from ..sampling.stencils import STENCIL_RADIUS, Stencils
from .procrustes import Gauge

#: Maximum displacement that a slope may add to that of the secant over one interval. This
#: keeps the spline far from singular, even for graded or noisy samples.
_MAX_OVERSHOOT = 0.5
#: Maps the two values and the two slopes of a cubic on [0, 1] to its coefficients.
_HERMITE = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]])


class _KnotWeights(NamedTuple):
    """For each row, weights on consecutive knots of an axis, from index ``first``."""

    first: Array
    values: Array


class ReferenceBasis:
    """The reference spline, represented as polynomial weights on the samples.

    As for the subspaces, no stencil crosses a jump. A *run* is a range of intervals along
    one grid line that contains no jump, or consists of a single jump.
    """

    def __init__(self, data: FitData, gauge: Gauge, *, is_cubic: bool) -> None:
        self.space = data.samples.geometry.space
        self.axes = axes = data.axes
        self.gauge = gauge
        frames = data.samples.points
        n, p = frames.shape[-2:]
        columns = frames.reshape(len(frames), -1, n, p).transpose(1, 0, 3, 2)
        #: For each factor of a product, a matrix with one flattened sample in each row.
        self.matrices = np.ascontiguousarray(columns).reshape(-1, len(frames), p * n)
        edges = data.edges
        self.is_cubic = is_cubic
        self.is_jump = edges.to_grid(edges.is_jump, axes)
        self.has_runs = is_cubic and bool(edges.is_jump.any())
        cosines = np.linalg.eigvalsh(sym(gauge.compute_overlaps(edges))).min(axis=(1, 2))
        self.chords = edges.to_grid(np.sqrt(np.abs(2 - 2 * cosines)) * ~edges.is_jump, axes)
        self._polynomials: dict[tuple[int, range], _KnotWeights] = {}

    def evaluate(self, x: Array, cycles: Array, diff_axis: int | None = None) -> Array:
        """Return the spline at the wrapped ``x``, or its derivative along ``diff_axis``.

        The derivative is with respect to the interval's local coordinate in [0, 1]. Outside
        the knots the spline is linear.
        """
        if not self.has_runs:
            runs = enumerate(range(len(axis.knots) - 1) for axis in self.axes)
            weights = [self._compute_weights(j, run, x[j], diff_axis) for j, run in runs]
            return self._sum_samples(weights, cycles)
        values = []
        for point, shifts in zip(x.T, cycles.T, strict=True):
            terms = self._iter_terms(point, diff_axis, ())
            values.append(sum(self._sum_samples(term, shifts[:, None]) for term in terms))
        return np.concatenate(values)

    def _sum_samples(self, weights: list[_KnotWeights], cycles: Array) -> Array:
        """Sum the samples with the tensor product of ``weights``, shifted by ``cycles``."""
        count = len(weights[0].first)
        k = len(self.matrices)
        # For each parameter: the indices of its samples, their weights, and a mask of the
        # factors that must be reflected.
        indices = np.zeros((count, 1), int)
        products = np.ones((count, 1))
        reflected = np.zeros((k, count, 1), bool)
        for j, (axis, (first, values)) in enumerate(zip(self.axes, weights, strict=True)):
            knots = first[:, None] + np.arange(values.shape[1])
            samples = axis.sample_indices[knots][:, None]
            indices = (indices[:, :, None] * len(axis.values) + samples).reshape(count, -1)
            products = (products[:, :, None] * values[:, None]).reshape(count, -1)
            is_odd = (axis.cycles[knots] + cycles[j][:, None]) % 2 == 1
            flips = self.gauge.is_reflected[j][:, None, None] & is_odd
            reflected = (reflected[..., None] ^ flips[:, :, None]).reshape(k, count, -1)

        factors = []
        for f, mask in enumerate(reflected):
            total = self._sum_factor(f, indices, products * ~mask)
            if mask.any():
                reflection = self.gauge.reflection[f]
                total += self._sum_factor(f, indices, products * mask) @ reflection
            factors.append(total)
        return np.stack(factors, axis=1) if len(self.space.shape) > 2 else factors[0]

    def _sum_factor(self, factor: int, indices: Array, weights: Array) -> Array:
        count, width = indices.shape
        n, p = self.space.shape[-2:]
        samples = self.matrices[factor]
        arrays = weights.ravel(), indices.ravel(), np.arange(count + 1) * width
        return (csr_array(arrays, (count, len(samples))) @ samples).reshape(count, p, n).mT

    def _iter_terms(
        self, point: Array, diff_axis: int | None, line: tuple[int, ...]
    ) -> Iterator[list[_KnotWeights]]:
        """Yield tensor products of weights, on the remaining axes, that sum to the spline.

        ``line`` contains a sample index for each earlier axis. Runs differ between grid
        lines, so the weights on an axis depend on ``line``.
        """
        j = len(line)
        axis = self.axes[j]
        intervals = [int(a.find_interval(x)) for a, x in zip(self.axes, point, strict=True)]
        corners = [self.axes[k].sample_indices[i : i + 2] for k, i in enumerate(intervals)]
        mask = self.is_jump[j][line][np.ix_(axis.sample_indices[:-1], *corners[j + 1 :])]
        jumps = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
        run = next(r for r in split_at_jumps(len(axis.knots), jumps) if intervals[j] in r)
        first, values = self._compute_weights(j, run, point[j : j + 1], diff_axis)
        if j == len(self.axes) - 1:
            yield [_KnotWeights(first, values)]
            return
        for i in range(values.shape[1]):
            sample = axis.sample_indices[first[0] + i]
            for later_weights in self._iter_terms(point, diff_axis, (*line, sample)):
                yield [_KnotWeights(first + i, values[:, i : i + 1]), *later_weights]

    def _compute_weights(
        self, j: int, run: range, x: Array, diff_axis: int | None
    ) -> _KnotWeights:
        """Return the weights of the value or slope on axis ``j``, at ``x`` in ``run``."""
        if (j, run) not in self._polynomials:
            self._polynomials[j, run] = self._make_polynomials(j, run)
        first, coefficients = self._polynomials[j, run]
        knots = self.axes[j].knots
        i = self.axes[j].find_interval(x)
        t = ((x - knots[i]) / (knots[i + 1] - knots[i]))[:, None]
        inside = t.clip(0, 1)
        exponents = np.arange(coefficients.shape[1])
        slopes = exponents * inside ** np.maximum(exponents - 1, 0)
        powers = slopes if j == diff_axis else inside**exponents + (t - inside) * slopes
        values = (powers[:, None] @ coefficients[i - run.start])[:, 0]
        return _KnotWeights(run.start + first[i - run.start], values)

    def _make_polynomials(self, j: int, run: range) -> _KnotWeights:
        """Return weights of shape ``(intervals, powers, knots)``, for t in [0, 1]."""
        if not self.is_cubic:
            linear = np.broadcast_to([[1, 0], [-1, 1]], (len(run), 2, 2))
            return _KnotWeights(np.arange(len(run)), linear)
        knots = self.axes[j].knots[run.start : run.stop + 1]
        return _make_cubic_weights(knots, self._compute_slopes(j, run, knots))

    def _compute_slopes(self, j: int, run: range, knots: Array) -> _KnotWeights:
        """Return five-point differences on ``run``, limited toward the central secant."""
        axis = self.axes[j]
        stencils = Stencils.from_knots(knots, np.arange(len(knots)))
        gaps = stencils.gaps
        center = stencils.center_index[:, None]
        first = run.start + stencils.first
        intervals = np.arange(gaps.shape[1])
        # All weights here apply to the differences of consecutive samples.
        is_adjacent = (intervals == center) | (intervals == center - 1)
        secant = is_adjacent / (is_adjacent * gaps).sum(axis=1, keepdims=True)
        excess = stencils.compute_weights()[0] / gaps - secant
        overshoot = excess * stencils.get_adjacent_gaps().max(axis=1, keepdims=True)

        # The triangle inequality bounds most overshoots without a pass over the samples.
        chords = np.moveaxis(self.chords[j], j, 0).reshape(len(axis.values), -1).max(axis=1)
        bounds = np.abs(overshoot) * chords[axis.sample_indices[first[:, None] + intervals]]
        for i in np.flatnonzero(bounds.sum(axis=1) > _MAX_OVERSHOOT):
            norm = self._compute_max_norm(j, first[i], _to_knot_weights(overshoot[[i]]))
            excess[i] *= _MAX_OVERSHOOT / max(norm, _MAX_OVERSHOOT)
        return _KnotWeights(stencils.first, _to_knot_weights(secant + excess))

    def _compute_max_norm(self, j: int, first: int, weights: Array) -> float:
        """Return the largest spectral norm of the sums with ``weights`` across no jump."""
        starts = [
            [first] if i == j else range(axis.intervals.start, axis.intervals.stop + 1)
            for i, axis in enumerate(self.axes)
        ]
        lines = np.reshape(np.meshgrid(*starts), (len(starts), -1))
        ones = np.ones((lines.shape[1], 1))
        by_axis = [_KnotWeights(line, ones) for line in lines]
        by_axis[j] = _KnotWeights(lines[j], ones * weights)
        X = self._sum_samples(by_axis, cycles=np.zeros_like(lines))
        squares = np.abs(np.linalg.eigvalsh(self.space.gram(X, X)))

        knots = [line[:, None] for line in lines]
        knots[j] = knots[j] + np.arange(weights.shape[1] - 1)
        samples = tuple(axis.sample_indices[knots[i]] for i, axis in enumerate(self.axes))
        return float(np.sqrt(squares[~self.is_jump[j][samples].any(axis=1)].max(initial=0)))


def _make_cubic_weights(knots: Array, slopes: _KnotWeights) -> _KnotWeights:
    """Return the weights of the Hermite cubics with ``slopes`` at ``knots``."""
    gaps = np.diff(knots)
    width = min(2 * STENCIL_RADIUS + 2, len(knots))
    intervals = np.arange(len(gaps))[:, None]
    first = slopes.first[:-1].clip(max=len(knots) - width)[:, None]
    conditions = np.zeros((len(gaps), 4, width))
    for end in (0, 1):
        conditions[intervals, end, intervals + end - first] = 1
        columns = slopes.first[intervals + end] - first + np.arange(slopes.values.shape[1])
        end_slopes = slopes.values[end : len(gaps) + end]
        conditions[intervals, 2 + end, columns] = gaps[:, None] * end_slopes
    return _KnotWeights(first[:, 0], _HERMITE @ conditions)


def _to_knot_weights(weights: Array) -> Array:
    """Convert weights on differences of consecutive samples to weights on samples."""
    return -np.diff(weights, prepend=0, append=0)
