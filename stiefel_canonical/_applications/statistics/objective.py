"""The objectives of the Karcher mean and the geometric median.

They are the Fréchet functions ``Σ wᵢ dist(m, Wᵢ)²`` and ``Σ wᵢ dist(m, Wᵢ)``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.matrices import Array, linear_combination
from ..._manifold.geometries import Geometry
from ..._tall_arrays.batches import make_batch_slices

#: Below this distance, the direction from a point to a sample is only rounding error.
_COINCIDENCE_TOLERANCE = 1e-12
#: The absolute rounding error of a logarithm, independent of its norm.
_LOG_NOISE = 1e-14
#: The relative rounding error of the objective, in addition to that of the distances.
OBJECTIVE_NOISE = 1e-13


class ObjectiveValue(NamedTuple):
    """The objective and its gradient at one point."""

    point: Array
    distances: Array
    value: float
    #: For the mean, the negative gradient of half the objective. For the median, the
    #: negative of the minimum-norm subgradient.
    negative_gradient: Array
    gradient_norm: float
    #: An upper bound on the Hessian. Dividing by it gives a step that always descends.
    hessian_bound: float
    #: The rounding errors of ``gradient_norm`` and ``value``.
    gradient_noise: float
    value_noise: float

    @property
    def gradient_step(self) -> Array:
        """The fixed-point step of the mean, or Weiszfeld's step for the median."""
        return self.negative_gradient / self.hessian_bound


class Objective(NamedTuple):
    """The weighted sum of the distances to ``frames``, or of the squared distances."""

    geometry: Geometry
    frames: Array
    weights: Array
    squared: bool = True
    #: The error that an ill-conditioned mass matrix adds to a logarithm.
    gram_error: float = 0.0

    @property
    def name(self) -> str:
        """The name of the minimizer, for messages."""
        return "mean" if self.squared else "median"

    @property
    def log_noise(self) -> float:
        """The rounding error of a logarithm."""
        return _LOG_NOISE + self.gram_error

    @property
    def coincidence_tolerance(self) -> float:
        """The distance up to which a sample coincides with a point."""
        return _COINCIDENCE_TOLERANCE + 4 * self.gram_error

    def iter_log_batches(self, point: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield ``(slice, distances, logs)`` at ``point`` for each batch of ``frames``."""
        for batch in make_batch_slices(len(self.frames), point.size):
            yield batch, *self.geometry.dist_and_log(point, self.frames[batch])

    def compute_log_coefficients(self, weights: Array, distances: Array) -> Array:
        """Return the coefficient of each logarithm in the negative gradient.

        For the median these are the weights of Weiszfeld (1937), ``wᵢ / distᵢ``.
        """
        if self.squared:
            return weights
        return weights / np.where(distances > self.coincidence_tolerance, distances, np.inf)

    def evaluate(self, point: Array) -> ObjectiveValue:
        """Return the objective at ``point``, and its gradient."""
        weights = self.weights
        distances = np.empty(len(weights))
        direction = np.zeros(point.shape, point.dtype)
        for batch, log_norms, logs in self.iter_log_batches(point):
            distances[batch] = log_norms
            coefficients = self.compute_log_coefficients(weights[batch], log_norms)
            direction += linear_combination(coefficients, logs)
        norm = float(self.geometry.norm(point, direction))

        if self.squared:
            value = float(weights @ distances**2)
            curvature = 1.0
            gradient_noise = self.gram_error
            value_noise = OBJECTIVE_NOISE * value + 2 * self.log_noise * value**0.5
        else:
            # Samples that coincide with point reduce the gradient norm by up to their total
            # weight (Vardi and Zhang, 2000).
            excess = max(norm - weights[distances <= self.coincidence_tolerance].sum(), 0.0)
            direction *= excess / norm if excess else 0.0
            value = float(weights @ distances)
            norm = excess
            curvature = float(self.compute_log_coefficients(weights, distances).sum())
            gradient_noise = self.log_noise * curvature
            value_noise = OBJECTIVE_NOISE * value + self.log_noise
        noise = gradient_noise, value_noise
        return ObjectiveValue(point, distances, value, direction, norm, curvature, *noise)
