"""A line search for the median, along the direction of minimum curvature.

With unit vectors ``uᵢ`` to the samples and Weiszfeld weights ``sᵢ = wᵢ / distᵢ``, the
Hessian of the objective is about ``Σ sᵢ (I − uᵢ uᵢᵀ)``. The matrix ``Σ sᵢ uᵢ uᵢᵀ`` has the
trace ``Σ sᵢ``, so at most one eigenvalue of the Hessian can be near zero. That happens when
the samples lie near one geodesic, or the point near one sample, and stalls gradient
methods.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq

from ..._core.matrices import EPS, TINY, Array, linear_combination
from .objective import OBJECTIVE_NOISE, Objective, ObjectiveValue

#: Steps of the power method. Each scales the error by the minimum relative curvature.
_POWER_STEPS = 2


class LineSearch(NamedTuple):
    """A unit ``direction``, and each logarithm's components relative to it."""

    objective: Objective
    evaluation: ObjectiveValue
    direction: Array
    parallel: Array
    perpendicular: Array

    @classmethod
    def from_evaluation(cls, objective: Objective, evaluation: ObjectiveValue) -> Self:
        """Find the direction of minimum curvature at a non-optimal ``evaluation.point``."""
        geometry = objective.geometry
        point = evaluation.point
        distances = evaluation.distances
        weiszfeld_weights = objective.compute_log_coefficients(objective.weights, distances)
        if (distances <= objective.coincidence_tolerance).any():
            # At a sample the objective is not differentiable, and only the steepest
            # direction is guaranteed to decrease it.
            image = evaluation.negative_gradient
            step_count = 0
        else:
            image = geometry.log(point, objective.frames[weiszfeld_weights.argmax()])
            step_count = _POWER_STEPS

        parallel = np.empty(len(distances))
        factors = weiszfeld_weights / (distances**2 + TINY)
        for _ in range(step_count + 1):
            direction = image / geometry.norm(point, image)
            image = np.zeros_like(point)
            for batch, _, logs in objective.iter_log_batches(point):
                parallel[batch] = geometry.inner_product(point, direction, logs)
                image += linear_combination(factors[batch] * parallel[batch], logs)
        perpendicular = np.sqrt(np.maximum(distances**2 - parallel**2, 0))
        return cls(objective, evaluation, direction, parallel, perpendicular)

    def compute_step(self) -> Array:
        """Return the step to the line's minimum, plus the perpendicular Weiszfeld step."""
        step = self.evaluation.gradient_step
        direction = self.direction
        point = self.evaluation.point
        component = self.objective.geometry.inner_product(point, direction, step)
        return self._find_minimizer() * direction + (step - component * direction)

    def is_flat(self) -> bool:
        """Return whether the objective's decrease on the line is within rounding error."""
        evaluation = self.evaluation
        objective = self.objective
        distances_before = np.hypot(self.parallel, self.perpendicular)
        offsets = self._find_minimizer() - self.parallel
        distances_after = np.hypot(offsets, self.perpendicular)
        noise = OBJECTIVE_NOISE * evaluation.value
        noise += objective.log_noise * evaluation.gradient_noise
        return bool(objective.weights @ (distances_before - distances_after) <= noise)

    def _find_minimizer(self) -> float:
        """Return the step length that minimizes the sum of tangent-space distances."""

        def compute_slope(t: float) -> float:
            offsets = t - self.parallel
            cosines = offsets / (np.hypot(offsets, self.perpendicular) + TINY)
            return float(self.objective.weights @ cosines)

        low = self.parallel.min()
        high = self.parallel.max()
        if compute_slope(low) >= 0:
            return float(low)
        return float(brentq(compute_slope, low, high, xtol=EPS * (high - low), disp=False))
