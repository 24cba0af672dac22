"""The rule for the Karcher mean."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .._applications.statistics import sensitivity
from .._applications.statistics.descent import SolverOptions
from .._applications.statistics.grouped_centers import find_group_centers
from .._applications.statistics.objective import Objective
from .._core.coordinate_differentials import NoDerivativeError
from .._core.matrices import Array
from .._geometry.polar import PolarDecomposition
from .._manifold.geometries import Geometry
from .._validation.arrays import Argument
from .._validation.groups import validate_groups
from .rules import Arrays, ArraySpec, DifferentiableRule, Tangents


def make_mean_rule(geometry: Geometry, argument: Argument) -> DifferentiableRule:
    """Return the mean's rule for points shaped like ``argument``, and their weights.

    Its residual is a copy of the mean, the only result that the derivatives need.
    """
    space = geometry.space
    point_count = argument.values.shape[0]
    argument = argument.with_values(None)  # A rule outlives its tracers.

    def evaluate(points: Array, weights: Array) -> Arrays:
        axis = weights.ndim - 1
        groups = validate_groups(space, argument.with_values(points), weights, None, axis)
        outcome = find_group_centers(geometry, groups, SolverOptions(), squared=True)
        mean = outcome.unwrap_result().point
        return [mean, mean.copy()]

    def to_groups(X: Array, size: int = point_count) -> Array:
        return space.prepare_arrays(X)[0].reshape(-1, size, *space.shape)

    def unpack_saved(
        points: Array, weights: Array, mean: Array
    ) -> tuple[PolarDecomposition, Objective, Array, Array]:
        """Return the polar decomposition, objective, mean and weight sums."""
        Y = to_groups(points)
        U = geometry.validate_points(argument.with_values(Y))
        polar = PolarDecomposition(Y, U, space.mass)
        mean = geometry.validate_points(Argument("mean", to_groups(mean, 1)))
        weights = weights.reshape(-1, point_count)
        totals = weights.sum(axis=1, keepdims=True)
        return polar, Objective(geometry, polar.U, weights / totals), mean, totals

    def jvp(saved: Arrays, tangents: Tangents) -> Arrays:
        *_, result = saved
        d_points, d_weights = tangents
        if not result.size:
            return [np.zeros_like(result)]
        polar, objective, mean, totals = unpack_saved(*saved)
        d_frames = None if d_points is None else polar.jvp(to_groups(d_points))
        if d_weights is not None:
            d_weights = d_weights.reshape(-1, point_count) / totals
        with _translate_cut_locus_error():
            differential = sensitivity.MeanDifferential(objective, mean)
            return [differential.jvp(d_frames, d_weights).reshape(result.shape)]

    def vjp(saved: Arrays, argnums: Sequence[int], G: Array) -> Arrays:
        if not G.size:
            return [np.zeros_like(saved[i]) for i in argnums]
        polar, objective, mean, totals = unpack_saved(*saved)
        with _translate_cut_locus_error():
            gradients = sensitivity.mean_vjp(objective, mean, to_groups(G, 1), argnums)
        return [
            (polar.tangent_vjp(X) if i == 0 else X / totals).reshape(saved[i].shape)
            for i, X in zip(argnums, gradients, strict=True)
        ]

    point = ArraySpec(space.shape, space.dtype)
    points = ArraySpec((point_count, *space.shape), space.dtype)
    inputs = points, ArraySpec((point_count,), float)
    outputs = point, point._replace(is_residual=True)
    return DifferentiableRule("the mean", inputs, outputs, evaluate, jvp, vjp)


@contextmanager
def _translate_cut_locus_error() -> Iterator[None]:
    try:
        yield
    except NoDerivativeError:
        raise ValueError(sensitivity.NO_STRICT_MINIMUM_MESSAGE) from None
