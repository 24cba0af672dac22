"""Leave-one-out errors, at the cost of a few fits.

A grid line has a negligible effect on a spline several lines away, so distant lines are
left out together. Tangent-space methods are linear in the logarithms, so closed formulas
apply if there are so many samples that omitting one leaves the center nearly unchanged.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._core.matrices import Array
from ..._errors import ConvergenceError
from ..._geometry.polar import compute_polar_in_place
from ..._tall_arrays.columns import make_packed_copy
from ..common.nodes import Nodes, validate_nodes
from ..common.pod_weights import compute_projection_errors
from .evaluation.evaluators import FitData
from .methods import FitOptions, MethodSpec
from .sampling.axes import Axis
from .sampling.edges import Edges
from .tangent_space.radial import find_influential_nodes
from .tangent_space.tangent_interpolant import make_leave_one_out_predictor
from .weighted import flatten_bases, rotate_to_center, unflatten_bases

#: Minimum index distance between grid lines that are left out in the same fit.
_STRIDE = 8
_FIT_ERRORS = ValueError, ConvergenceError


class CrossValidation(NamedTuple):
    """Leave-one-out cross-validation of the method ``spec`` on ``data``."""

    spec: MethodSpec
    options: FitOptions
    data: FitData

    def compute_errors(self, axis: Any) -> Array:
        """Return the errors along ``axis``, or the maximum over all, in input order."""
        nodes = self.data.nodes
        axis_count = len(nodes.axes)
        if axis is not None:
            _check_axis(axis, axis_count)
        with np.errstate(all="ignore"):
            if not axis_count:
                errors = self._validate_scattered()
            else:
                axes = range(axis_count) if axis is None else [int(axis) % axis_count]
                errors = np.fmax.reduce([self._validate_along_axis(j) for j in axes])
        return errors[np.argsort(nodes.order)]

    def _validate_scattered(self) -> Array:
        nodes = self.data.nodes
        all_indices = np.arange(len(nodes.order))
        is_influential = find_influential_nodes(nodes, self.options.kernel or "")
        roots = np.zeros_like(all_indices)
        if self.options.is_weighted:  # Each refit has a different central sample.
            cube = nodes.scale_to_unit_cube(nodes.parameters_2d)
            _, roots = KDTree(cube).query((cube.sum(axis=0) - cube) / (len(cube) - 1))
            is_influential |= roots == all_indices
        errors = np.full(len(all_indices), np.inf)
        for root in np.unique(roots[~is_influential]):
            members = all_indices[~is_influential & (roots == root)]
            errors[members] = self._validate_by_formula(members, 0, [int(root)])
        for i in all_indices[is_influential, None]:
            kept = np.delete(all_indices, i)
            with suppress(*_FIT_ERRORS):
                parameters = nodes.raw_parameters[kept]
                subset = validate_nodes(parameters, len(kept), needs_grid=False)
                errors[i] = self._validate_by_refit(subset, [], kept, i)
        return errors

    def _validate_along_axis(self, j: int) -> Array:
        nodes, axis = self.data.nodes, self.data.axes[j]
        grid = np.arange(len(nodes.order)).reshape([len(values) for values in nodes.axes])
        # A sample that repeats the first, one period later, belongs to grid line 0.
        line_indices = np.arange(len(axis.values)) % (len(axis.values) - axis.is_closed)
        lines = np.unique(line_indices[1:-1] if axis.period is None else line_indices)
        if not len(lines):  # The axis has only its two endpoints.
            return np.full(grid.size, np.inf)
        errors = np.full(grid.size, np.nan)

        def get_indices(lines: Array) -> Array:
            return grid.compress(np.isin(line_indices, lines), axis=j).ravel()

        def leave_out(group: Array) -> None:
            left_out = get_indices(group)
            kept = np.delete(grid, left_out)
            axes = list(self.data.axes)
            try:
                axes[j] = _drop_nodes(axis, np.isin(line_indices, group))
                subset = Nodes(nodes.raw_parameters[kept], kept, [a.values for a in axes])
                errors[left_out] = self._validate_by_refit(subset, axes, kept, left_out)
            except _FIT_ERRORS:
                errors[left_out] = np.inf
                for half in np.array_split(group, 2) if len(group) > 1 else []:
                    leave_out(half)

        if self.spec.in_tangent_space and len(lines) >= 2 * _STRIDE:
            indices = get_indices(lines)
            errors[indices] = self._validate_by_formula(indices, j, self.data.roots or [])
            return errors
        blocks = np.array_split(lines, max(len(lines) // _STRIDE, 1))
        offsets = np.concatenate([np.arange(len(block)) for block in blocks])
        for offset in np.unique(offsets):
            leave_out(lines[offsets == offset])
        return errors

    def _validate_by_refit(
        self, nodes: Nodes, axes: list[Axis], kept: Array, left_out: Array
    ) -> Array:
        """Fit the samples ``kept`` at ``nodes``, and return the errors at ``left_out``."""
        samples = self.data.samples
        samples = replace(samples, points=make_packed_copy(samples.points, kept))
        if samples.velocities is not None:
            velocities = make_packed_copy(samples.velocities, kept)
            samples = replace(samples, velocities=velocities)
        edges = Edges.from_nodes(nodes, axes, samples)
        evaluator, _ = self.spec.fit(FitData(nodes, axes, samples, edges), self.options)
        parameters = self.data.nodes.parameters_2d
        return _evaluate_or_inf(
            lambda i: self._measure_errors(evaluator.evaluate(parameters[i]), i), left_out
        )

    def _validate_by_formula(self, left_out: Array, j: int, roots: list[int]) -> Array:
        on_manifold = samples = self.data.samples
        if samples.is_weighted:
            rotated = replace(samples, points=samples.points.copy(order="K"))
            rotate_to_center(rotated, roots)
            on_manifold = flatten_bases(rotated)
        kernel = self.options.kernel
        predict = make_leave_one_out_predictor(self.data.nodes, on_manifold, kernel, j)

        def compute_prediction_errors(i: Array) -> Array:
            values = predict(i)
            if samples.is_weighted:
                values = unflatten_bases(values, samples.points.shape[-1])
                values = compute_polar_in_place(values, samples.geometry.mass)
            return self._measure_errors(values, i)

        return _evaluate_or_inf(compute_prediction_errors, left_out)

    def _measure_errors(self, values: Array, indices: Array) -> Array:
        samples = self.data.samples
        if samples.is_weighted:
            space = samples.geometry.space
            return compute_projection_errors(space, values, samples.points[indices])
        return samples.geometry.dist(values, samples.points[indices])


def _drop_nodes(axis: Axis, is_left_out: Array) -> Axis:
    values = axis.values[~is_left_out]
    if len(values) < 2:
        raise ValueError(f"Each axis must have at least two samples, got {len(values)}.")
    if axis.period is None:
        return Axis.make_bounded(values)
    is_closed = axis.is_closed and not is_left_out[0]
    return Axis.make_periodic(values, axis.period, axis.rounding_error, is_closed=is_closed)


def _evaluate_or_inf(function: Callable[[Array], Array], indices: Array) -> Array:
    """Return ``function(indices)``, with inf where it raises, as located by bisection."""
    try:
        return function(indices)
    except _FIT_ERRORS:
        if len(indices) == 1:
            return np.array([np.inf])
    halves = np.array_split(indices, 2)
    return np.concatenate([_evaluate_or_inf(function, half) for half in halves])


def _check_axis(axis: Any, axis_count: int) -> None:
    if not axis_count:
        raise ValueError(
            f"axis must be None for method='rbf', which omits single samples, got {axis!r}."
        )
    is_integer = isinstance(axis, Integral) and not isinstance(axis, bool)
    if not is_integer or not -axis_count <= int(axis) < axis_count:
        raise ValueError(
            f"axis must be the index of a parameter, from 0 to {axis_count - 1}, got "
            f"{axis!r}. Omit it for the maximum error over all axes."
        )
