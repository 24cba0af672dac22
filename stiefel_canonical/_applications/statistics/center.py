"""The center (Karcher mean or geometric median) of one set of points."""

import re
from typing import NamedTuple

import numpy as np

from ..._core.matrices import Array
from ..._errors import AlignmentWarning, ConvergenceError, warn
from ..._manifold.geometries import Geometry
from ..._validation.arrays import Argument
from ..common.reduction import reduce_set
from ..variance import MeanResult
from .descent import SolverOptions, minimize_objective
from .initial_guess import compute_initial_guess
from .misalignment import detect_misalignment
from .objective import Objective
from .restarts import find_lower_point, needs_restart

#: Subspaces with a principal cosine below this have nearly non-unique geodesics.
_RIGHT_ANGLE_COSINE = 1e-2


class CenterOutcome(NamedTuple):
    """A ``MeanResult``, with the warning and error that the caller must report."""

    result: MeanResult
    warning: AlignmentWarning | None = None
    #: The message of a ``ConvergenceError``, if the iteration did not converge.
    error_message: str | None = None
    #: With ``axis=``, the index of the first group that did not converge.
    group_index: tuple[int, ...] | None = None

    def unwrap_result(self) -> MeanResult:
        """Emit the warning and raise the error, if any. Otherwise return the result."""
        result, warning, error_message, group_index = self
        if warning is not None:
            warn(warning)
        if error_message is not None:
            residual = float(np.asarray(result.gradient_norm)[group_index or ()])
            raise ConvergenceError(error_message, result.point, residual, group_index)
        return result


def find_center(
    geometry: Geometry,
    points: Argument,
    weights: Array,
    initial_point: Argument | None,
    options: SolverOptions,
    *,
    squared: bool,
) -> CenterOutcome:
    """Return the mean if ``squared``, and otherwise the median. ``weights`` sums to 1."""
    try:
        reduction = reduce_set(geometry, points, geometry.mean_accuracy, initial_point)
    except ValueError as error:
        named_point = re.search(r"points\[(\d+)", str(error))
        if named_point and weights[int(named_point[1])] == 0:
            error.args = (f"{error} A point with weight 0 may be replaced by any frame.",)
        raise
    gram_error = geometry.space.estimate_gram_error(reduction.source[0])
    geometry = reduction.geometry
    frames = reduction.frames
    start = None if reduction.others is None else reduction.others[0]

    indices = np.flatnonzero(weights)
    if len(indices) < len(frames):
        frames, weights = frames[indices], weights[indices]
    geometry.check_same_component(frames, labels=indices)
    if start is not None:
        geometry.check_connected("initial_point and points", start, frames[0])

    objective = Objective(geometry, frames, weights, squared, gram_error)
    guess = compute_initial_guess(objective, reduction, indices) if start is None else start
    best, norms, converged = minimize_objective(objective, guess, options)
    if converged and needs_restart(objective, best.point, best.distances):
        restart = find_lower_point(objective, best, options, is_local=start is not None)
        if restart is not None:
            best, norms, converged = minimize_objective(objective, restart, options)
    anchor = frames[weights.argmax()] if start is None else start
    point = geometry.align_representative(best.point, anchor)
    iterations = len(norms) - 1
    error_message = None
    if not converged:
        hint = _format_convergence_hint(objective, point, indices)
        error_message = (
            f"The {objective.name} did not converge in {iterations} iterations: the "
            f"gradient norm is {best.gradient_norm:.2e}. {hint} The iterate attribute "
            "of this error is the best point found."
        )
    variance = float(weights @ best.distances**2)
    point = reduction.lift.frames(point)
    result = MeanResult(point, variance, best.gradient_norm, iterations, norms)
    return CenterOutcome(result, detect_misalignment(objective, indices), error_message)


def _format_convergence_hint(objective: Objective, point: Array, indices: Array) -> str:
    """Return the hint for a ``ConvergenceError``. The frames are ``points[indices]``."""
    geometry, frames = objective.geometry, objective.frames
    if not geometry.is_quotient:
        return "Align the frames, or increase max_iterations or tolerance."
    farthest = np.argmax(geometry.dist(point, frames))
    cosines = np.linalg.svdvals(geometry.space.gram(frames[farthest], frames))
    cosines = cosines.reshape(len(frames), -1).min(axis=1)
    if cosines.min() > _RIGHT_ANGLE_COSINE:
        return "Increase max_iterations or tolerance."
    return (
        f"The spans of points[{indices[farthest]}] and points[{indices[cosines.argmin()]}] "
        "are at right angles in some direction, so they may have no unique "
        f"{objective.name}. Set tolerance above that gradient norm to accept one of many "
        "nearly optimal points, or increase max_iterations. If a mode crosses the "
        "truncation rank, keep more modes."
    )
