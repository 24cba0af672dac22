"""Interpolation in one tangent space, as in Amsallem and Farhat (2008).

The interpolant is ``x ↦ exp(center, f(x))``, where ``f`` is a Euclidean interpolant of the
logarithms of the samples, and the center is their Karcher mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import override

import numpy as np

from ...._core.matrices import Array, scale_stack
from ...._errors import AccuracyWarning
from ...._geometry.coordinates import Lift
from ...._geometry.finite_differences import compute_step_sizes
from ...._manifold.geometries import Geometry
from ...._validation.arrays import Argument
from ...common.nodes import Nodes
from ...common.reduction import Reduction, reduce_set
from ...common.warning_messages import POD_HINT
from ...statistics.descent import SolverOptions, minimize_objective
from ...statistics.initial_guess import compute_initial_guess
from ...statistics.objective import Objective
from ..evaluation.evaluators import Evaluator, FitResult
from ..sampling.samples import Samples
from .polynomial import TensorPolynomial, compute_polynomial_residuals
from .radial import RadialFit, compute_radial_residuals, fit_radial

#: The largest angle between a frame and the center that causes no warning. Geodesics stop
#: being shortest at about π, but the logarithm distorts distances well before that.
_MAX_FRAME_ANGLE = np.pi / 2
#: The corresponding angle for subspaces, whose geodesics stop being shortest at π/2.
_MAX_SUBSPACE_ANGLE = np.pi / 3
#: Any point near the mean is a valid center, so the mean need not converge.
_MAX_CENTER_ITERATIONS = 100


@dataclass(frozen=True)
class TangentInterpolant(Evaluator):
    """A fit in the tangent space at ``center``."""

    geometry: Geometry
    center: Array
    #: Interpolates real rows. Its derivatives are per ``units``, about the sampled ranges.
    fit: TensorPolynomial | RadialFit
    lift: Lift

    @override
    def evaluate(self, parameters: Array) -> Array:
        return self._exp(self._evaluate_tangents(parameters))

    @override
    def differentiate(self, parameters: Array, order: int) -> Array:
        # The fit is differentiated exactly, and the exponential by a central difference.
        vectors = self._evaluate_tangents(parameters)
        derivatives = []
        for j, unit in enumerate(self.fit.units):
            slopes = self._evaluate_tangents(parameters, j)
            steps = compute_step_sizes(self.geometry.space.compute_max_norms(slopes))
            shifts = scale_stack(steps, slopes)
            before, after = self._exp(np.stack([vectors - shifts, vectors + shifts]))
            derivatives.append(scale_stack(1 / (2 * steps * unit), after - before))
        return np.stack(derivatives, axis=1)

    def _evaluate_tangents(self, parameters: Array, diff_axis: int | None = None) -> Array:
        rows = np.ascontiguousarray(self.fit.evaluate(parameters, diff_axis))
        vectors = rows.view(self.center.dtype).reshape(-1, *self.center.shape)
        # An ill-conditioned fit also amplifies rounding errors normal to the manifold.
        return self.geometry.projection(self.center, vectors)

    def _exp(self, vectors: Array) -> Array:
        return self.lift.frames(self.geometry.exp(self.center, vectors))


def fit_in_tangent_space(nodes: Nodes, samples: Samples, kernel: str | None) -> FitResult:
    """Return an RBF fit, or a polynomial fit if ``kernel`` is None, and any warnings."""
    reduction, center, logs = _compute_logs(samples)
    geometry = reduction.geometry
    warnings = _check_angles(geometry, logs, nodes, is_weighted=samples.is_weighted)

    values = logs.reshape(len(logs), -1).view(float)
    fit: TensorPolynomial | RadialFit
    if kernel is None:
        fit = TensorPolynomial(nodes.axes, values)
        warnings += fit.check_conditioning()
    else:
        fit = fit_radial(geometry.space, nodes, values, kernel)
    return TangentInterpolant(geometry, center, fit, reduction.lift), warnings


def make_leave_one_out_predictor(
    nodes: Nodes, samples: Samples, kernel: str | None, axis: int
) -> Callable[[Array], Array]:
    """Return a function that maps sample indices to their leave-one-out predictions.

    A polynomial omits the whole grid line along ``axis``. The center is not recomputed.
    """
    reduction, center, logs = _compute_logs(samples)
    geometry = reduction.geometry
    values = logs.reshape(len(logs), -1).view(float)
    if kernel is None:
        residuals = compute_polynomial_residuals(nodes.axes, values, axis)
    else:
        residuals = compute_radial_residuals(nodes, values, kernel)
    logs -= residuals.view(logs.dtype).reshape(logs.shape)

    def predict(indices: Array) -> Array:
        vectors = geometry.projection(center, logs[indices])
        return reduction.lift.frames(geometry.exp(center, vectors))

    return predict


def _compute_logs(samples: Samples) -> tuple[Reduction, Array, Array]:
    """Return a reduction of ``samples``, and their center and logarithms in its space."""
    points = Argument("points", samples.points)
    reduction = reduce_set(samples.geometry, points, samples.geometry.mean_accuracy)
    center = _compute_center(reduction)
    logs = reduction.geometry.log(center, reduction.frames)
    return reduction, center, np.ascontiguousarray(logs)


def _compute_center(reduction: Reduction) -> Array:
    geometry = reduction.geometry
    frames = reduction.frames
    count = len(frames)
    objective = Objective(geometry, frames, np.full(count, 1 / count))
    # Pickled interpolants depend on this center, so no restarts, and a fixed fallback.
    start = compute_initial_guess(objective, reduction, np.arange(count), fallback=0)
    options = SolverOptions(max_iterations=_MAX_CENTER_ITERATIONS)
    mean, *_ = minimize_objective(objective, start, options)
    return geometry.align_representative(mean.point, frames[0])


def _check_angles(
    geometry: Geometry, logs: Array, nodes: Nodes, *, is_weighted: bool
) -> list[UserWarning]:
    squares = np.abs(np.linalg.eigvalsh(geometry.space.gram(logs, logs)))
    angles = np.sqrt(squares.reshape(len(logs), -1).max(axis=1))
    is_subspace = geometry.is_quotient or is_weighted
    if angles.max() <= (_MAX_SUBSPACE_ANGLE if is_subspace else _MAX_FRAME_ANGLE):
        return []
    farthest = nodes.order[angles.argmax()]
    message = (
        f"The samples are too spread for one tangent space: points[{farthest}] is rotated "
        f"by {angles.max():.2f} radians from their mean, so values between the "
        "samples are unreliable. Interpolate over a smaller region, or use "
        "method='spline' for one parameter or a grid."
    )
    if geometry.is_quotient:
        message += f" {POD_HINT}"
    return [AccuracyWarning(message)]
