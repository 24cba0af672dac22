"""Projection-based interpolation (Gawlik and Leok, 2018) with tensor-product B-splines.

``Y(x)`` is a spline through the entries of the frames, and the interpolant is its polar
factor ``U(x)``. The projection is smooth near the manifold, so it preserves the order and
the smoothness of the spline, and its derivatives have closed formulas.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import override

import numpy as np

from ...._core.matrices import EPS, Array, frobenius_norm, identity
from ...._geometry.polar import PolarDecomposition
from ...._tall_arrays.batches import make_batch_slices
from ...._tall_arrays.products import gram
from ...common.nodes import MAX_FIT_ERROR
from ..evaluation.evaluators import Evaluator, PolarEvaluator
from ..sampling.axes import Axis
from ..sampling.samples import Samples
from .collocation import Collocation
from .windows import WindowedSpline

DEGREES = (1, 3, 5)
DEFAULT_DEGREE = 3
#: ``‖Yᴴ Y − I‖₂`` is about twice the error of ``Y`` normal to the manifold. The samples are
#: unresolved if it exceeds this at the center of a cell.
_MAX_SPLINE_DEFECT = 0.05
#: A linear spline has no ringing, and the projection removes most of its error. This defect
#: corresponds to a step of 1.2 radians.
_MAX_LINEAR_DEFECT = 0.3
#: ``Y`` is nearly singular if its smallest singular value is below this.
_MIN_SINGULAR_VALUE = 0.05
#: ``Y`` is also nearly singular if its inverse condition number is below this.
_MIN_RCOND = 1e-4
#: If the coefficients' rounding error is below this, the spline reproduces its samples.
_NEGLIGIBLE_ERROR = 1e-11


class EntrywiseSpline(Evaluator):
    """The spline ``Y`` through samples on a grid in C order, gauge-fixed for subspaces."""

    def __init__(self, axes: list[Axis], samples: Samples, degree: int) -> None:
        self.space = space = samples.geometry.space
        self.axes = axes
        # The entries are stored as real numbers, in the samples' column-major order.
        self._transposed_shape = (*space.shape[:-2], space.shape[-1], space.shape[-2])
        grid_shape = [len(axis.values) for axis in axes]
        entries = samples.points.mT.reshape(*grid_shape, *self._transposed_shape)
        for j, axis in enumerate(axes):  # Omit a periodic repeat of the first sample.
            if axis.period is not None:
                entries = entries[(slice(None),) * j + (slice(len(axis.intervals)),)]
        # Not stored, since SuperLU frees memory only in the thread that allocated it.
        conditions = [
            Collocation(axis.values[:count], degree, axis.period)
            for axis, count in zip(axes, entries.shape, strict=False)
        ]
        self._coefficients = self._solve_coefficients(conditions, entries)
        self._degrees = [c.degree for c in conditions]
        knots = [c.knots for c in conditions]
        self._spline = WindowedSpline(knots, self._coefficients, self._degrees)
        # The looser bound of a linear axis must not hide the defect along the others.
        nonlinear = [c if c.degree > 1 else None for c in conditions]
        #: Whether the spline stays near the manifold between the samples.
        self.is_resolved = self._is_defect_within(_MAX_SPLINE_DEFECT, nonlinear) and (
            all(nonlinear) or self._is_defect_within(_MAX_LINEAR_DEFECT, conditions)
        )

    def check_samples(self, frames: Array) -> None:
        """Raise ``ValueError`` if rounding errors prevent reproducing ``frames``."""
        max_coefficient = max(self._coefficients.max(), -self._coefficients.min())
        if EPS * max_coefficient <= _NEGLIGIBLE_ERROR * np.abs(frames[0]).max():
            return
        nodes = np.array(list(product(*(axis.values for axis in self.axes))))
        for batch in make_batch_slices(len(nodes), frames[0].size):
            x = self._wrap_parameters(nodes[batch])
            residuals = self._evaluate_partial(x) - frames[batch]
            is_repeat = (x != nodes[batch]).any(axis=1)
            errors = np.where(is_repeat, 0, self.space.compute_max_norms(residuals))
            if not errors.max() <= MAX_FIT_ERROR:
                raise ValueError(
                    f"The B-spline does not reproduce points (error {errors.max():.2g}, "
                    f"tolerance {MAX_FIT_ERROR:g}), since parameters are too unevenly "
                    "spaced for its degree. Interpolate in the logarithm of a graded "
                    "parameter, or use the default method='spline'."
                )

    @override
    def evaluate(self, parameters: Array) -> Array:
        return self._evaluate_partial(self._wrap_parameters(parameters))

    @override
    def differentiate(self, parameters: Array, order: int) -> Array:
        x = self._wrap_parameters(parameters, snap=True)
        d = len(self.axes)
        if order == 1:
            return np.stack([self._evaluate_partial(x, j) for j in range(d)]).swapaxes(0, 1)
        second: Array = np.empty((len(x), d, d, *self.space.shape), self.space.dtype)
        for i, j in combinations_with_replacement(range(d), 2):
            second[:, i, j] = second[:, j, i] = self._evaluate_partial(x, i, j)
        return second

    def _is_defect_within(self, bound: float, axes: Sequence[Collocation | None]) -> bool:
        """Return whether ``‖Yᴴ Y − I‖₂ ≤ bound`` at midpoints, or knots for None axes."""
        outer, *others = axes
        count = len(self._coefficients) if outer is None else outer.midpoint_matrix.shape[0]
        for batch in make_batch_slices(count, self._coefficients[0].size):
            values = self._coefficients[batch]
            if outer is not None:
                values = outer.evaluate_midpoints(self._coefficients, 0, batch)
            for j, inner in enumerate(others, start=1):
                if inner is not None:
                    values = inner.evaluate_midpoints(values, j, slice(None))
            Y = self._as_matrices(np.ascontiguousarray(values))
            defects = self.space.gram(Y, Y) - identity(Y.shape[-1])
            if not np.isfinite(defects).all():
                return False
            candidates = defects[frobenius_norm(defects) > bound]
            if np.abs(np.linalg.eigvalsh(candidates)).max(initial=0) > bound:
                return False
        return True

    def _solve_coefficients(self, conditions: list[Collocation], entries: Array) -> Array:
        """Return the real coefficients, computed in row blocks of the frames."""
        sizes = [c.size for c in conditions]
        coefficients = np.empty((*sizes, *self._transposed_shape), entries.dtype)
        row_size = math.prod(coefficients.shape[:-1])
        for rows in make_batch_slices(entries.shape[-1], row_size):
            block = np.ascontiguousarray(entries[..., rows]).view(float)
            for j, collocation in enumerate(conditions):
                block = collocation.solve_coefficients(block, j)
            coefficients[..., rows] = np.ascontiguousarray(block).view(entries.dtype)
        return coefficients.reshape(*sizes, -1).view(float)

    def _wrap_parameters(self, parameters: Array, *, snap: bool = False) -> Array:
        """Return ``parameters`` with the periodic ones shifted into the knot range."""
        x = np.array(parameters, float, order="C")  # SciPy requires C order.
        for j, axis in enumerate(self.axes):
            if axis.period is not None:
                wrap = axis.wrap_and_snap if snap else axis.wrap_parameters
                x[:, j], _ = wrap(x[:, j])
        return x

    def _evaluate_partial(self, x: Array, *diff_axes: int) -> Array:
        """Return ``Y(x)``, or its partial derivative along ``diff_axes``."""
        if not diff_axes:
            return self._as_matrices(self._spline.evaluate(x))
        orders = [diff_axes.count(j) for j in range(len(self.axes))]
        if any(order > degree for order, degree in zip(orders, self._degrees, strict=True)):
            return np.zeros((len(x), *self.space.shape), self.space.dtype)
        return self._as_matrices(self._spline.evaluate(x, orders))

    def _as_matrices(self, values: Array) -> Array:
        entries = values if self.space.dtype is float else values.view(complex)
        return entries.reshape(-1, *self._transposed_shape).mT


class ProjectedSpline(PolarEvaluator):
    """The polar factor of a spline, computed from its well-conditioned Gram matrix."""

    @override
    def _orthonormalize(self, Y: Array) -> Array:
        return self._decompose(Y).U

    @override
    def _decompose(self, Y: Array) -> PolarDecomposition:
        squares, R = np.linalg.eigh(gram(Y, Y, self.mass))
        lowest = squares.flat[squares.argmin()]  # min is slower on small arrays.
        highest = squares.flat[squares.argmax()]
        # Fast path: the extremes over the whole stack nearly always pass the test.
        if not lowest >= max(_MIN_SINGULAR_VALUE**2, _MIN_RCOND**2 * highest):
            bounds = np.maximum(_MIN_SINGULAR_VALUE**2, _MIN_RCOND**2 * squares[..., -1])
            if not (squares[..., 0] >= bounds).all():
                raise ValueError(
                    "The B-spline through the entries is nearly singular at this "
                    "parameter, so its polar factor is ill-conditioned. Align the frames, "
                    "sample more densely, or use the default method='spline'."
                )
        condition = highest / lowest
        return PolarDecomposition.from_gram(Y, squares, R, self.mass, condition=condition)
