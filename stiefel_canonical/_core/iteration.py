"""Zimmermann's iteration: rotate the last columns of ``V`` until ``C = 0``.

``V`` is a stack of rotations, and ``L = log V = [[A, −Bᴴ], [B, C]]`` with ``A`` of size
``p``. The unaccelerated iteration is Algorithm 1 of Zimmermann (2017). It is gradient
descent on ``f = ½ ‖L‖²``, whose gradient is ``C``, and the steps in ``steps.py`` accelerate
it. Each pair has its own step control, and is removed from the stack once it converges.
"""

import math
from typing import NamedTuple

import numpy as np

from . import steps
from .initial_completion import rotate_completion
from .matrices import EPS, Array, frobenius_norm, inner, scale_stack
from .rotation_exp import cayley, exp_skew
from .rotation_log import log_rotation
from .steps import BRANCH_CUT_WIDTH

#: Default bound on ``‖C‖``. Near the injectivity radius the error of the result is about
#: 12 times this value, and must stay below 1e-12.
TOLERANCE = 4e-14
#: The default tolerance grows to this value at an angle of π, the logarithm's branch cut.
#: There ``f`` can be constant up to rounding error while ``‖C‖`` is still 1e-13.
_TOLERANCE_ON_CUT = 2e-12
#: Rounding error in an entry of ``L``, per radian. For large ``p`` it sets the tolerance.
ENTRY_ROUNDING_ERROR = 1e-15
#: Default iteration limits. Accelerated steps rarely need 20, Zimmermann's thousands.
_MAX_ACCELERATED_STEPS, _MAX_ZIMMERMANN_STEPS = 200, 10_000
#: Switch to Newton steps once a Sylvester step multiplies ``‖C‖`` by more than this factor.
_MAX_SYLVESTER_RATE = 0.05
#: The standard thresholds on the ratio of the actual to the predicted decrease. The trust
#: region shrinks below the first, and expands above the second.
SHRINK_THRESHOLD, EXPAND_THRESHOLD = 0.25, 0.75
#: Rounding error of ``f``, relative to ``f``.
OBJECTIVE_ROUNDING_ERROR = 50 * EPS
#: A first-order update can reach the tolerance only from a residual below this value.
_MAX_LINEAR_RESIDUAL = 1e-6


class LogOptions(NamedTuple):
    """Options of the iteration. ``None`` selects the module's default."""

    use_zimmermann_step: bool = False
    tolerance: float | None = None
    max_iterations: int | None = None
    starts: int = 1


class Iterates(NamedTuple):
    """A stack of rotations ``V``, with ``L = log V`` and the derived quantities."""

    V: Array
    L: Array
    #: An upper bound on the largest angle of ``V``.
    angle_bound: Array
    #: ``f``, which at convergence is the squared length of the geodesic.
    objective: Array
    #: ``‖C‖``, and its upper bound for convergence.
    residual: Array
    tolerance: Array

    @classmethod
    def from_rotations(cls, V: Array, p: int, options: LogOptions) -> Iterates:
        """Compute the logarithms of ``V``, and the fields derived from them."""
        L, angle_bound = log_rotation(V)
        if options.tolerance is None:
            m = V.shape[-1]
            rounding_error = angle_bound * (ENTRY_ROUNDING_ERROR * math.sqrt(m * (m - p)))
            cut_distance = np.pi + BRANCH_CUT_WIDTH - angle_bound
            near_cut = _TOLERANCE_ON_CUT * BRANCH_CUT_WIDTH / cut_distance
            tolerance = np.maximum(rounding_error + near_cut, TOLERANCE)
        else:
            tolerance = np.full(len(V), options.tolerance)
        residual = frobenius_norm(L[:, p:, p:])
        return cls(V, L, angle_bound, 0.5 * inner(L, L), residual, tolerance)

    @property
    def converged(self) -> Array:
        """A boolean mask that is True where ``residual <= tolerance``."""
        return self.residual <= self.tolerance

    def take(self, index: Array) -> Iterates:
        """Return a copy of the pairs at ``index``."""
        return Iterates(*(field[index] for field in self))

    def put(self, index: Array, other: Iterates) -> None:
        """Overwrite the pairs at ``index`` with ``other``."""
        for field, values in zip(self, other, strict=True):
            field[index] = values


#: For each iteration, the indices of the active pairs and their residuals.
type ResidualHistory = list[tuple[Array, Array]]


class _StepControl(NamedTuple):
    """The state of the step-size control of each pair."""

    #: The step size for the Sylvester step, from a secant estimate.
    step_size: Array
    #: The radius of Newton's trust region, or zero while Sylvester steps are taken.
    radius: Array


def run_iteration(
    V: Array, p: int, options: LogOptions
) -> tuple[Iterates, ResidualHistory]:
    """Iterate from ``V`` until each pair converges or reaches the iteration limit."""
    stagnation_interval = (
        _MAX_ZIMMERMANN_STEPS if options.use_zimmermann_step else _MAX_ACCELERATED_STEPS
    )
    max_iterations = options.max_iterations or stagnation_interval
    final = current = Iterates.from_rotations(V, p, options)
    active = np.arange(len(V))
    control = _StepControl(np.ones(len(V)), np.zeros(len(V)))
    history = [(active, current.residual.copy())]
    checkpoint_residual = np.full(len(V), np.inf)
    while True:
        unfinished = ~current.converged
        if len(history) % stagnation_interval == 0:
            # Stop the pairs that have stagnated, even if max_iterations is larger.
            unfinished &= current.residual < checkpoint_residual[active]
            checkpoint_residual[active] = current.residual
        next_count = np.count_nonzero(unfinished) if len(history) < max_iterations else 0
        if next_count < len(active):
            if len(active) == len(V):
                final = current
            else:
                final.put(active, current)
            if not next_count:
                return final, history
            active = active[unfinished]
            current = current.take(unfinished)
            control = _StepControl(*(field[unfinished] for field in control))
        if options.use_zimmermann_step:
            rotation = exp_skew(-current.L[:, p:, p:], V.shape[-1] - p)
            rotated = rotate_completion(current.V, rotation)
            current = Iterates.from_rotations(rotated, p, options)
        else:
            current, control = _take_accelerated_step(current, control, p, options)
        history.append((active, current.residual.copy()))


def _take_accelerated_step(
    current: Iterates, control: _StepControl, p: int, options: LogOptions
) -> tuple[Iterates, _StepControl]:
    """Try a step, accept it unless ``f`` increases, and update ``control``."""
    X, predicted = _propose_step(current, control, p)
    trial = Iterates.from_rotations(rotate_completion(current.V, cayley(X)), p, options)
    # Near the minimum the decrease is below the rounding error of f, so allow for that.
    decrease = current.objective * (1 + OBJECTIVE_ROUNDING_ERROR) - trial.objective
    rejected = decrease < 0
    is_slow = rejected | (trial.residual > _MAX_SYLVESTER_RATE * current.residual)
    step_size = control.step_size * _compute_secant_factor(current, trial, is_slow, p)
    if not np.count_nonzero(is_slow):
        return trial, _StepControl(step_size, control.radius)

    is_constant = decrease < 2 * OBJECTIVE_ROUNDING_ERROR * current.objective
    updated_radius = _update_trust_radius(
        control.radius, frobenius_norm(X), decrease, predicted, is_slow & is_constant
    )
    # After a slow Sylvester step, switch to Newton's method by setting a positive radius.
    initial_radius = np.where(is_slow, math.sqrt(X.shape[-1]), 0.0)
    radius = np.where(control.radius > 0, updated_radius, initial_radius)
    trial.put(rejected, current.take(rejected))
    _finish_on_branch_cut(trial, is_slow, p)
    return trial, _StepControl(step_size, radius)


def _propose_step(current: Iterates, control: _StepControl, p: int) -> tuple[Array, Array]:
    """Return a Sylvester or Newton step, and for the latter the predicted decrease."""
    L = current.L
    residual = current.residual
    use_newton = control.radius > 0
    X = scale_stack(control.step_size, steps.compute_sylvester_step(L, p))
    predicted = np.zeros(len(L))
    if np.count_nonzero(use_newton):
        target = np.maximum(residual * np.minimum(residual, 0.1), 0.5 * current.tolerance)
        X[use_newton], predicted[use_newton] = steps.compute_newton_step(
            L[use_newton], p, control.radius[use_newton], target[use_newton]
        )
    return X, predicted


def _compute_secant_factor(
    current: Iterates, trial: Iterates, is_slow: Array, p: int
) -> Array:
    """Return the secant estimate of the factor on the last step that makes ``C`` zero."""
    contraction = inner(current.L[:, p:, p:], trial.L[:, p:, p:]) / current.residual**2
    return 1 / (1 - np.where(is_slow, 0, contraction))


def _update_trust_radius(
    radius: Array, step_norm: Array, decrease: Array, predicted: Array, is_stalled: Array
) -> Array:
    """Update the trust radius from the ratio of the actual to the predicted decrease."""
    should_expand = decrease > EXPAND_THRESHOLD * predicted
    radius = np.where(should_expand, np.maximum(radius, 2 * step_norm), radius)
    # A long step that changes neither f nor ‖C‖ follows a direction of zero curvature.
    is_flat = is_stalled & (step_norm > _MAX_LINEAR_RESIDUAL)
    radius = np.where(is_flat, 0.5 * step_norm, radius)
    return np.where(decrease < SHRINK_THRESHOLD * predicted, 0.25 * step_norm, radius)


def _finish_on_branch_cut(trial: Iterates, is_slow: Array, p: int) -> None:
    """Update ``trial`` in place where rounding error stalls it, at an angle near π.

    A first-order update of ``L`` is accepted if its exponential matches ``V[..., :p]``.
    """
    on_cut = trial.angle_bound > np.pi - BRANCH_CUT_WIDTH
    stalled = is_slow & on_cut & ~trial.converged & (trial.residual < _MAX_LINEAR_RESIDUAL)
    if not stalled.any():
        return
    indices = np.flatnonzero(stalled)
    tolerance = trial.tolerance[stalled]
    L = steps.solve_linearized(trial.L[indices], p, 0.1 * tolerance)
    error = frobenius_norm(exp_skew(L, p) - trial.V[indices, :, :p])
    accepted = error <= tolerance
    indices, L = indices[accepted], L[accepted]
    trial.L[indices] = L
    trial.residual[indices] = error[accepted]
    trial.objective[indices] = 0.5 * inner(L, L)
