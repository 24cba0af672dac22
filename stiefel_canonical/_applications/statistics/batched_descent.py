"""The iterations of Karcher (1977) and Weiszfeld (1937), vectorized over groups.

Frames have shape ``(groups, N, …)``, and points and tangent vectors ``(groups, 1, …)``.
"""

import numpy as np

from ..._core.matrices import Array, diagonal, polar_factor, scale_stack
from ..._geometry.polar import orthonormalize
from ..._manifold.geometries import Geometry
from .descent import GRADIENT_TOLERANCE, SolverOptions
from .initial_guess import AVERAGE_RANK_TOLERANCE
from .objective import Objective
from .restarts import needs_restart

#: The Hessian is at most 1, so a step size of 1/curvature descends if curvature > 1/2.
_MIN_CURVATURE = 0.55
#: A group that needs more steps than this falls back to L-BFGS.
_MAX_BATCHED_STEPS = 30
#: Two logarithms with a larger absolute cosine count as collinear.
_COLLINEAR_COSINE = 1 - 1e-6


def compute_batched_guesses(
    geometry: Geometry, frames: Array, weights: Array, anchors: Array
) -> tuple[Array, Array]:
    """Return the projected entrywise averages, and a mask of those usable as guesses.

    ``anchors`` contains the largest-weight frame of each group.
    """
    space = geometry.space
    average = _compute_weighted_sum(weights, geometry.align_representative(frames, anchors))
    eigenvalues = np.linalg.eigvalsh(space.gram(average, average))
    usable = eigenvalues.reshape(len(frames), -1).min(axis=1) > AVERAGE_RANK_TOLERANCE
    average[~usable] = anchors[~usable]
    guesses = orthonormalize(average, space.mass, polar_factor)
    return guesses, usable & ~_has_obtuse_column(geometry, guesses, frames)


def _has_obtuse_column(geometry: Geometry, points: Array, frames: Array) -> Array:
    """Return a mask of the groups with a column at least π/2 from that of ``points``."""
    if geometry.is_quotient:
        return np.zeros(len(frames), bool)
    cosines = diagonal(geometry.space.gram(points, frames)).real
    return cosines.reshape(len(frames), -1).min(axis=1) <= 0


def solve_batched_centers(
    objective: Objective, initial_points: Array, usable: Array, options: SolverOptions
) -> tuple[Array, Array, dict[int, Array]]:
    """Return the centers, distances, and gradient norm history of each converged group."""
    geometry, frames, weights = objective.geometry, objective.frames, objective.weights
    tolerance = options.tolerance or GRADIENT_TOLERANCE
    max_steps = min(options.max_iterations or _MAX_BATCHED_STEPS, _MAX_BATCHED_STEPS)
    centers = initial_points.copy()
    previous_gradients = np.empty_like(initial_points)
    step_sizes = np.ones(len(initial_points))
    distances = np.zeros(weights.shape)
    norms = np.empty((len(initial_points), max_steps + 1))
    histories: dict[int, Array] = {}
    active = np.flatnonzero(usable)
    for iteration in range(max_steps + 1):
        if not len(active):
            break
        points = centers[active]
        distances[active], logs = geometry.dist_and_log(points, frames[active])
        factors = objective.compute_log_coefficients(weights[active], distances[active])
        gradients = -_compute_weighted_sum(factors, logs)
        norms[active, iteration] = geometry.norm(points, gradients)[:, 0]
        unconverged = norms[active, iteration] > tolerance
        if iteration:
            # A secant estimate of the curvature (Barzilai and Borwein, 1988).
            products = geometry.inner_product(points, previous_gradients[active], gradients)
            ratios = products[:, 0] / norms[active, iteration - 1] ** 2
            curvatures = (1 - ratios) / step_sizes[active]
            step_sizes[active] = 1 / curvatures.clip(_MIN_CURVATURE, 1)
        previous_gradients[active] = gradients
        histories |= {i: norms[i, : iteration + 1] for i in active[~unconverged].tolist()}
        active = active[unconverged]
        scales = -step_sizes[active] / factors[unconverged].sum(axis=1)
        steps = scale_stack(scales, gradients[unconverged])
        centers[active] = geometry.exp(points[unconverged], steps)
    return centers, distances, histories


def is_ambiguous(objective: Objective, centers: Array, distances: Array) -> Array:
    """Return a mask of the groups for which ``find_center`` may give another center."""
    geometry, frames = objective.geometry, objective.frames
    mask = _has_obtuse_column(geometry, centers, frames)
    if not objective.squared:  # Samples on one geodesic may have an interval of medians.
        logs = geometry.log(centers, frames)
        products = np.abs(geometry.inner_product(centers, logs[:, :1], logs))
        mask |= (products >= _COLLINEAR_COSINE * distances[:, :1] * distances).all(axis=1)
    return mask | needs_restart(objective, centers, distances)


def _compute_weighted_sum(weights: Array, stacks: Array) -> Array:
    return scale_stack(weights, stacks).sum(axis=1, keepdims=True)
