"""Evaluation on a grid, by one-dimensional interpolation along one axis after another.

The curves along the last axis are built in advance. Their values at a parameter form a grid
with one axis less. Only the few lines of that grid near the parameter are interpolated, all
at once, as the factors of a product manifold. This repeats until one curve is left. So each
axis has the order and the slope limiter of a curve, and no common tangent space is needed.
"""

from typing import NamedTuple

import numpy as np

from ...._core.matrices import Array
from ...._geometry.finite_differences import compute_step_sizes
from ...._tall_arrays.columns import make_packed_copy
from ..gauge.procrustes import transport_along_line
from ..sampling.axes import Axis, group_indices
from ..sampling.stencils import MAX_STENCIL_RADIUS, STENCIL_RADIUS
from .curve import Curve, CurveBuilder

#: Pairs of grid line indices and the curve that has those lines as its factors.
type _Curves = list[tuple[Array, Curve]]


class GridLines(NamedTuple):
    """The curves along the last axis of a grid, with the data to interpolate them."""

    builder: CurveBuilder
    axes: list[Axis]
    #: An object array of curves, with one axis for each of the other axes of the grid.
    curves: Array
    #: For each axis, a mask of the grid points whose next edge on that axis is a jump.
    is_jump: Array


class GridEvaluator:
    """One evaluation at the wrapped parameters ``x``, of shape ``(d, rows)``.

    A *row* is the index of a parameter. A *box* is a slice of knots on each leading axis:
    the part of the grid on which the current rows still depend.

    The central differences along all axes share one pass. At each axis, a pair of shifted
    frames branches off from the unshifted ones, and is then interpolated like a value.
    """

    def __init__(self, lines: GridLines, x: Array) -> None:
        self.lines = lines
        self.x = x
        self.space = lines.builder.geometry.space
        #: Lower bounds on the speeds along each axis, which the caller may raise.
        self.speeds = np.zeros(x.shape)
        #: Receives the step sizes of the differences, as fractions of their intervals.
        self.steps = np.zeros(x.shape)

    def compute_frames(self, count: int) -> Array:
        """Return frames of shape ``(rows, count, …)``.

        They are the value if ``count`` is odd, and then the frames one step before and
        after it along each axis. So ``count`` is 1, ``2 d`` or ``2 d + 1``.
        """
        rows = np.arange(self.x.shape[1])
        if len(self.x) == 1:
            curves = [(rows[:1], self.lines.curves.item())]
            return self._evaluate_curves(curves, 0, rows, count)[:, :, 0]
        out: Array = np.empty((len(rows), count, 1, *self.space.shape), self.space.dtype)
        for _, group in group_indices(self.x[-1]):
            box = [self._find_support(j, group)[1] for j in range(len(self.x) - 1)]
            lines = self.lines.curves[np.ix_(*self._get_sample_indices(box))].ravel()
            curves = [(np.array([i]), curve) for i, curve in enumerate(lines)]
            self._descend_axes(curves, group, box, [], out)
        return out[:, :, 0]

    def _descend_axes(
        self, curves: _Curves, rows: Array, box: list[slice], cell: list[Array], out: Array
    ) -> None:
        """Store the frames of ``rows`` in ``out``, given curves on the axis after ``box``.

        ``cell`` contains the two sample indices that bracket ``rows`` on each later axis.
        ``out`` has shape ``(rows, count, copies, …)``, with two copies for a shifted pair.
        """
        j = len(box)
        count = out.shape[1]
        if j == 0:
            out[rows] = self._evaluate_curves(curves, 0, rows, count)
            return
        axis = self.lines.axes[j]
        for x, indices in group_indices(self.x[j][rows]):
            group = rows[indices]
            frames = self._evaluate_curves(curves, j, group, min(count, 3))[0]
            interval = axis.find_interval(x)
            corners = [axis.sample_indices[interval : interval + 2], *cell]
            branches = [(frames, out)]
            if count > 1:
                pair = out[:, -2:].swapaxes(1, 2)
                branches = [(frames[:1], out[:, :-2]), (frames[1:], pair)]
            for part, part_out in branches:
                next_curves = self._interpolate_box(part, group, box, corners)
                self._descend_axes(next_curves, group, box[:-1], corners, part_out)

    def _evaluate_curves(self, curves: _Curves, j: int, rows: Array, count: int) -> Array:
        """Return frames of shape ``(rows, count, lines, …)``, shifted along axis ``j``.

        For ``j > 0``, the ``rows`` have equal parameters, and share one row of the result.
        """
        x = self.x[j][rows[:1] if j > 0 else rows]
        steps = np.zeros(len(x))
        if count > 1:
            speeds = np.max([curve.estimate_speeds(x) for _, curve in curves], axis=0)
            bounds = self.speeds[j, rows]
            speeds = np.maximum(speeds, bounds.max() if j > 0 else bounds)
            is_limited = j > 0 and self.lines.builder.is_spline
            self.steps[j, rows] = steps = compute_step_sizes(speeds, is_limited=is_limited)
            steps = np.outer(steps, [0, -1, 1][-count:]).ravel()
            x = x.repeat(count)
        shape = self.space.shape
        if len(curves) == 1:
            frames = curves[0][1].evaluate(x, steps)
        else:
            line_count = sum(len(indices) for indices, _ in curves)
            frames = np.empty((len(x), line_count, *shape), self.space.dtype)
            for indices, curve in curves:
                frames[:, indices] = curve.evaluate(x, steps).reshape(len(x), -1, *shape)
        return frames.reshape(len(x) // count, count, -1, *shape)

    def _interpolate_box(
        self, frames: Array, rows: Array, box: list[slice], cell: list[Array]
    ) -> _Curves:
        """Interpolate ``frames`` along the last axis of ``box``, near ``rows``."""
        j = len(box) - 1
        window = box[-1]
        intervals, used = self._find_support(j, rows)
        intervals = range(intervals.start - used.start, intervals.stop - used.start)
        in_window = slice(used.start - window.start, used.stop - window.start)
        lines = frames.reshape(-1, window.stop - window.start, *self.space.shape)
        lines = lines[:, in_window]
        jumps = self._find_jumps([*box[:-1], used], cell)
        jumps = np.tile(jumps, (len(lines) // len(jumps), 1))  # Twice, for a difference.

        # Lines that jump at the same intervals can be the factors of one curve.
        patterns = np.zeros(len(lines), int)
        if jumps.any():
            patterns = np.unique(jumps, return_inverse=True, axis=0)[1]
        knots = self.lines.axes[j].knots[used]
        curves = []
        for _, indices in group_indices(patterns):
            selected = lines if len(indices) == len(lines) else lines[indices]
            breaks = np.flatnonzero(jumps[indices[0]])
            curve = self._build_product_curve(knots, selected, breaks, intervals)
            curves.append((indices, curve))
        return curves

    def _build_product_curve(
        self, knots: Array, lines: Array, jumps: Array, intervals: range
    ) -> Curve:
        """Return one curve on the product manifold that has ``lines`` as its factors."""
        factors = lines.swapaxes(0, 1).reshape(len(knots), -1, *self.space.shape[-2:])
        factors = make_packed_copy(factors, np.arange(len(knots)))
        builder = self.lines.builder
        geometry = builder.geometry.with_space(self.space._replace(shape=factors.shape[1:]))
        if geometry.is_quotient:
            transport_along_line(self.space, [factors])
        builder = CurveBuilder(geometry, builder.is_spline, single_use=True)
        return builder.build_curve(knots, [factors], jumps, intervals)

    def _find_jumps(self, box: list[slice], cell: list[Array]) -> Array:
        """Return a mask of the intervals of each line in ``box`` that contain a jump.

        The lines lie between samples on the later axes. So an interval contains a jump if
        the parallel edge at any corner of ``cell`` does.
        """
        size = box[-1].stop - box[-1].start
        edges = np.ix_(*self._get_sample_indices(box), *cell)
        is_jump = self.lines.is_jump[len(box) - 1][edges]
        return is_jump.reshape(-1, size, 2 ** len(cell)).any(axis=2)[:, :-1]

    def _find_support(self, j: int, rows: Array) -> tuple[range, slice]:
        """Return the intervals of axis ``j`` that span ``rows``, and their knots."""
        radius = 0
        if self.lines.builder.is_spline:
            radius = MAX_STENCIL_RADIUS if self.lines.is_jump[j].any() else STENCIL_RADIUS
        return self.lines.axes[j].find_support(self.x[j][rows], radius)

    def _get_sample_indices(self, box: list[slice]) -> list[Array]:
        return [self.lines.axes[j].sample_indices[knots] for j, knots in enumerate(box)]
