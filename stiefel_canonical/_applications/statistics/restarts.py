"""Restarts for a mean or median that may be a local minimum or a saddle point.

Let ``αᵢ`` be the largest angle from a stationary point to sample ``i``, scaled to be π at
the cut locus. On a sphere, ``Σ wᵢ αᵢ cot αᵢ ≥ 0`` proves that the point is the global mean.
Elsewhere that test is a heuristic, as are the restarts that follow if it fails.
"""

import math

import numpy as np

from ..._core.matrices import TINY, Array, make_seeded_random, scale_stack, sym
from ..._manifold.geometries import Geometry
from .descent import SolverOptions, minimize_objective
from .initial_guess import MIN_NOISE_NORM
from .objective import Objective, ObjectiveValue

#: At most this many samples are evaluated, and the lowest become starts. A set with more
#: than ``_LARGE_SET_SIZE`` samples has a smoother objective, which needs fewer starts.
_MAX_CANDIDATES, _LARGE_SET_SIZE = 32, 100
_SMALL_SET_STARTS, _LARGE_SET_STARTS, _CROSSING_STARTS = 10, 4, 2
#: A median leaves a sample by this many plain steps, since longer ones can skip a minimum.
_WEISZFELD_STEPS = 3
#: A logarithm reverses at its cut locus, which moves a minimum by twice that weighted
#: logarithm. A crossing start goes somewhat further.
_CROSSING_FACTOR = 3.0
#: In units of the typical weight: the gradient norms that suffice to rank the minima of a
#: mean and of a median, and the distance above which two minima are distinct.
_MEAN_TOLERANCE, _MEDIAN_TOLERANCE, _MIN_SEPARATION = 0.3, 0.1, 1.5
#: The step that leaves a saddle point, and the gradient norm that ends the next descent.
_PERTURBATION_LENGTH, _ESCAPE_TOLERANCE = 1e-2, 1e-4


def needs_restart(objective: Objective, points: Array, distances: Array) -> Array:
    """Return whether the test fails in any factor. ``distances`` has shape ``(…, N)``."""
    geometry = objective.geometry
    weights = _compute_test_weights(objective, distances)

    def is_sum_negative(angles: Array) -> Array:
        angles = angles.reshape(*distances.shape, -1).clip(TINY, np.pi)
        return (np.vecmat(weights, angles / np.tan(angles)) < 0).any(axis=-1)

    # An upper bound on the angles decides concentrated sets without a decomposition.
    frame_ratio = 2**0.5 if geometry.space.dtype is complex else 1
    mask = is_sum_negative((2 if geometry.is_quotient else frame_ratio) * distances)
    return is_sum_negative(_compute_angles(objective, points)) if mask.any() else mask


def find_lower_point(
    objective: Objective, current: ObjectiveValue, options: SolverOptions, *, is_local: bool
) -> Array | None:
    """Return a point that improves on ``current``. ``is_local`` only leaves a saddle."""

    def descend(start: Array, tolerance: float) -> ObjectiveValue:
        tolerance = max(tolerance, options.tolerance or 0)
        return minimize_objective(objective, start, SolverOptions(tolerance))[0]

    geometry, points = objective.geometry, current.point[None]
    if not is_local:
        weight = objective.weights @ objective.weights
        tolerance = weight * (_MEAN_TOLERANCE if objective.squared else _MEDIAN_TOLERANCE)
        starts = _make_sample_starts(objective, current.distances)
        results = [current, *(descend(X, tolerance) for X in starts)]
        best = min(results, key=lambda result: result.value)
        results += [descend(X, tolerance) for X in _make_crossing_starts(objective, best)]
        minima = [result.point for result in results]
        if current.point.ndim == 3 and not objective.squared:  # Combine the best factors.
            variance = objective._replace(squared=True)
            combined = _sort_by_objective(variance, np.stack(minima))[0]
            minima.append(descend(combined, tolerance).point)
        points = _sort_by_objective(objective, np.stack(minima))
        is_distinct = geometry.dist(points[0], points) > _MIN_SEPARATION * weight
        points = points[np.unique([0, is_distinct.argmax()])]  # The two lowest minima.
    # The perturbation depends on the coordinates, so it must follow the selection.
    results = [descend(_perturb_point(geometry, X), _ESCAPE_TOLERANCE) for X in points]
    best = min(objective.evaluate(points[0]), *results, key=lambda result: result.value)
    # The same minimum can be lower by this much, since the gradient is not exactly zero.
    margin = 2 * current.gradient_norm * geometry.dist(current.point, best.point)
    return best.point if best.value < current.value - current.value_noise - margin else None


def _compute_test_weights(objective: Objective, distances: Array) -> Array:
    """Return the weights, or for a median Weiszfeld's, bounded for the nearer samples."""
    if not objective.squared:  # np.median would add a tenth to the time of a small set.
        ordered = np.sort(distances)
        medians = (ordered + ordered[..., ::-1])[..., ordered.shape[-1] // 2, None] / 2
        distances = np.maximum(distances, medians)
    return objective.compute_log_coefficients(objective.weights, distances)


def _compute_angles(objective: Objective, points: Array) -> Array:
    """Return ``α`` for each sample and factor."""
    overlaps = objective.geometry.space.gram(points, objective.frames)
    if objective.geometry.is_quotient:
        return 2 * np.arccos(np.linalg.svdvals(overlaps)[..., -1].clip(max=1))
    return np.arccos(np.linalg.eigvalsh(sym(overlaps))[..., 0].clip(-1, 1))


def _sort_by_objective(objective: Objective, points: Array) -> Array:
    """Sort ``points`` by objective, for a mean independently in each factor."""
    geometry = objective.geometry
    if objective.squared:
        geometry = geometry.with_space(geometry.space._replace(shape=points.shape[-2:]))
    distances = geometry.dist(points[:, None], objective.frames)
    terms = distances**2 if objective.squared else distances
    order = np.tensordot(objective.weights, terms, (0, 1)).argsort(axis=0)
    return points[order, *np.indices(order.shape[1:])]


def _make_sample_starts(objective: Objective, distances: Array) -> list[Array]:
    """Return the lowest of some samples that are evenly spaced in ``distances``."""
    geometry, frames = objective.geometry, objective.frames
    stride = math.ceil(len(frames) / _MAX_CANDIDATES)
    samples = _sort_by_objective(objective, frames[distances.argsort()[::-stride]])
    count = _LARGE_SET_STARTS if len(frames) > _LARGE_SET_SIZE else _SMALL_SET_STARTS
    starts = list(samples[:count])
    for _ in range(0 if objective.squared else _WEISZFELD_STEPS):
        starts = [geometry.exp(X, objective.evaluate(X).gradient_step) for X in starts]
    return starts


def _make_crossing_starts(objective: Objective, current: ObjectiveValue) -> Array:
    """Return points beyond the cut loci that are nearest to ``current``."""
    geometry, frames, point = objective.geometry, objective.frames, current.point
    indices = _compute_angles(objective, point).argsort(axis=0)[-_CROSSING_STARTS:]
    logs = geometry.log(point, frames[indices, *np.indices(indices.shape[1:])])
    weights = _compute_test_weights(objective, current.distances)
    factors = -_CROSSING_FACTOR * weights[indices] / weights.sum()
    return geometry.exp(point, scale_stack(factors, logs))


def _perturb_point(geometry: Geometry, point: Array) -> Array:
    real, imaginary = make_seeded_random(2, *point.shape)
    noise = real + 1j * imaginary if geometry.space.dtype is complex else real
    step = geometry.project_tangent(point, noise)
    length = np.maximum(geometry.norm(point, step), MIN_NOISE_NORM)
    return geometry.exp(point, _PERTURBATION_LENGTH / length * step)
