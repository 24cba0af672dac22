"""Minimization of the mean or median objective by safeguarded Riemannian L-BFGS."""

import time
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from pymanopt.tools.printer import ColumnPrinter, VoidPrinter

from ..._core.matrices import Array
from ..._manifold.geometries import Geometry
from ..._validation.options import check_stopping_criteria, check_verbosity
from .line_search import LineSearch
from .objective import Objective, ObjectiveValue

#: The defaults of ``tolerance`` and ``max_iterations``.
GRADIENT_TOLERANCE = 1e-10
_MAX_DESCENT_STEPS = 500
#: The number of secant pairs that L-BFGS keeps. Each stores two tangent vectors.
_MAX_SECANTS = 8
#: A secant pair with a lower relative curvature is discarded, since its step is too long.
_MIN_MEAN_CURVATURE = 1e-4
#: Below this relative curvature, the median switches to a line search.
_MIN_MEDIAN_CURVATURE = 3e-2
#: The quadratic model is only local, so no L-BFGS step is longer than this.
_MAX_STEP_LENGTH = 1.0


class SolverOptions(NamedTuple):
    """The public options of the iteration. ``None`` selects the default."""

    tolerance: float | None = None
    max_iterations: int | None = None
    verbosity: int = 0

    @classmethod
    def from_arguments(
        cls, tolerance: float | None, max_iterations: int | None, verbosity: int
    ) -> Self:
        """Validate the public arguments, and return them as ``SolverOptions``."""
        criteria = check_stopping_criteria(tolerance, max_iterations)
        return cls(*criteria, check_verbosity(verbosity))


class _SecantPair(NamedTuple):
    """A previous step ``s``, its gradient difference ``y``, and their inner product."""

    s: Array
    y: Array
    sy: Array


class _CurvatureHistory(NamedTuple):
    """The curvature information from previous steps."""

    secants: tuple[_SecantPair, ...] = ()
    #: Whether the objective is nearly linear in some direction.
    needs_line_search: bool = False


def minimize_objective(
    objective: Objective, initial_point: Array, options: SolverOptions
) -> tuple[ObjectiveValue, Array, bool]:
    """Return the best iterate, all gradient norms, and whether the descent converged."""
    start_time = time.perf_counter()
    printer = _make_printer(options.verbosity, objective)
    tolerance = options.tolerance or GRADIENT_TOLERANCE
    max_iterations = options.max_iterations or _MAX_DESCENT_STEPS
    best = current = objective.evaluate(initial_point.copy())
    history = _CurvatureHistory()
    gradient_norms = []
    last_improvement = 0
    is_tried = np.zeros(len(objective.weights), bool)
    for iteration in range(max_iterations + 1):
        printer.print_row([iteration, current.value, current.gradient_norm])
        gradient_norms.append(current.gradient_norm)
        converged = _is_stationary(objective, current, tolerance)
        has_decreased = current.value < best.value - best.value_noise
        if has_decreased or gradient_norms[-1] < gradient_norms[last_improvement]:
            last_improvement = iteration
        if converged or current.value <= best.value + best.value_noise:
            best = current
        has_stagnated = iteration == last_improvement + _MAX_DESCENT_STEPS
        if converged or iteration == max_iterations or has_stagnated:
            break
        sample = (
            None if objective.squared else _find_better_sample(objective, current, is_tried)
        )
        if sample is None:
            current, history = _take_step(objective, current, history)
        else:  # Weiszfeld's step is too short to leave a sample.
            current = sample
            history = _CurvatureHistory(needs_line_search=True)

    if options.verbosity >= 1:
        print_summary(iteration, start_time, converged=converged)
    return best, np.array(gradient_norms), converged


def _is_stationary(objective: Objective, current: ObjectiveValue, tolerance: float) -> bool:
    """Return whether the gradient norm is within ``tolerance``, up to rounding error."""
    if current.gradient_norm > tolerance + current.gradient_noise:
        return False
    if current.gradient_norm <= tolerance or objective.squared:
        return True
    # Near a sample, gradient_noise is large and can mask a significant descent direction.
    return LineSearch.from_evaluation(objective, current).is_flat()


def _find_better_sample(
    objective: Objective, current: ObjectiveValue, is_tried: Array
) -> ObjectiveValue | None:
    """Evaluate the sample nearest to ``current``, and return it if it is an improvement.

    The median may be a sample, to which the iteration would converge only slowly. The mask
    ``is_tried`` is updated in place, so that each sample is evaluated at most once.
    """
    nearest = int(current.distances.argmin())
    if is_tried[nearest] or current.distances[nearest] <= objective.coincidence_tolerance:
        return None
    is_tried[nearest] = True
    frame = objective.frames[nearest].copy()
    point = objective.geometry.align_representative(frame, current.point)
    sample = objective.evaluate(point)
    # A zero gradient does not prove a minimum, since sample may be on a cut locus.
    margin = current.value_noise if sample.gradient_norm == 0 else 0.0
    return sample if sample.value < current.value + margin else None


def _take_step(
    objective: Objective, current: ObjectiveValue, history: _CurvatureHistory
) -> tuple[ObjectiveValue, _CurvatureHistory]:
    """Take one step from ``current``, and return the new evaluation and ``history``.

    The sectional curvature is nonnegative, so ``current.gradient_step`` never overshoots.
    It is the fallback for any other step that fails to decrease the objective.
    """
    geometry = objective.geometry
    if history.needs_line_search:
        step = LineSearch.from_evaluation(objective, current).compute_step()
    else:
        step = _compute_lbfgs_step(geometry, current, history.secants)
    trial = objective.evaluate(geometry.exp(current.point, step))
    was_gradient_step = not (history.secants or history.needs_line_search)
    if not was_gradient_step and trial.value > current.value + current.value_noise:
        history = _CurvatureHistory()
        step = current.gradient_step
        trial = objective.evaluate(geometry.exp(current.point, step))

    transport = partial(geometry.projection, trial.point)
    dot = partial(geometry.inner_product, trial.point)
    for pair in history.secants:  # In place, so that only one pair is copied at a time.
        pair.s[...], pair.y[...] = transport(pair.s), transport(pair.y)
    s = transport(step)
    y = transport(current.negative_gradient) - trial.negative_gradient
    threshold = _MIN_MEAN_CURVATURE if objective.squared else _MIN_MEDIAN_CURVATURE
    sy = dot(s, y)
    if sy > threshold * max(current.hessian_bound, trial.hessian_bound) * dot(s, s):
        secants = (*history.secants, _SecantPair(s, y, sy))
        return trial, _CurvatureHistory(secants[-_MAX_SECANTS:])
    if objective.squared:
        return trial, history
    return trial, _CurvatureHistory(needs_line_search=True)


def _compute_lbfgs_step(
    geometry: Geometry, evaluation: ObjectiveValue, secants: tuple[_SecantPair, ...]
) -> Array:
    """Return the L-BFGS step (Nocedal, 1980), clipped to a maximum length."""
    if not secants:
        return evaluation.gradient_step
    dot = partial(geometry.inner_product, evaluation.point)
    step = evaluation.negative_gradient.copy()
    alphas = []
    for s, y, sy in reversed(secants):
        alphas.append(dot(s, step) / sy)
        step -= alphas[-1] * y
    step *= secants[-1].sy / dot(secants[-1].y, secants[-1].y)
    for s, y, sy in secants:
        step += (alphas.pop() - dot(y, step) / sy) * s
    length = float(dot(step, step)) ** 0.5
    max_length = max(_MAX_STEP_LENGTH, evaluation.gradient_norm / evaluation.hessian_bound)
    return step if length <= max_length else step * (max_length / length)


def print_summary(iterations: int, start_time: float, *, converged: bool) -> None:
    """Print the termination reason, in the format of Pymanopt's optimizers."""
    reason = "min grad norm" if converged else "max iterations"
    seconds = time.perf_counter() - start_time
    status = f"Terminated - {reason} reached after {iterations} iterations"
    print(f"{status}, {seconds:.2f} seconds.\n")


def _make_printer(verbosity: int, objective: Objective) -> VoidPrinter:
    if verbosity >= 1:
        print("Optimizing...")
    if verbosity < 2:
        return VoidPrinter()
    name = "Variance" if objective.squared else "Mean distance"
    columns = [("Iteration", "4d"), (name, "+.16e"), ("Gradient norm", ".8e")]
    printer = ColumnPrinter(columns=columns)
    printer.print_header()
    return printer
