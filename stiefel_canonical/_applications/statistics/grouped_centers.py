"""Means and medians of multiple groups of points, for ``axis=``.

``solve_batched_centers`` solves small groups in batches. Every other case, and every group
that converges slowly or needs a warning or a restart, falls back to ``find_center``.
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._core.matrices import Array
from ..._errors import AlignmentWarning, ConvergenceError
from ..._geometry.coordinates import should_compress
from ..._geometry.frames import OffManifoldError
from ..._manifold.geometries import Geometry
from ..._tall_arrays.batches import BATCH_ENTRIES, make_batch_slices
from ..._tall_arrays.dask_utils import is_dask_array
from ..._validation import arrays
from ..._validation.arrays import Argument, Shape
from ..._validation.groups import PointGroups
from ..variance import MeanResult
from .batched_descent import compute_batched_guesses, is_ambiguous, solve_batched_centers
from .center import CenterOutcome, find_center
from .descent import SolverOptions, print_summary
from .misalignment import measure_misalignment
from .objective import Objective

#: In larger groups the logarithms dominate the time, and L-BFGS needs fewer of them.
_MAX_BATCHED_SAMPLES = 100


def find_group_centers(
    geometry: Geometry, groups: PointGroups, options: SolverOptions, *, squared: bool
) -> CenterOutcome:
    """Return the stacked results of all ``groups``, with the first warning and error."""
    start_time = time.perf_counter()
    solved: dict[int, CenterOutcome] = {}
    if options.verbosity < 2 and _can_batch_groups(geometry, groups):
        group_entries = groups.weights.shape[-1] * math.prod(geometry.space.shape)
        for batch in make_batch_slices(math.prod(groups.shape), group_entries):
            solved |= _iter_batch(geometry, groups, batch, options, squared=squared)
    # Verbosity 2 prints the steps of each group, and verbosity 1 a single summary.
    group_options = options if options.verbosity > 1 else options._replace(verbosity=0)
    solve = partial(find_center, geometry, options=group_options, squared=squared)
    indices = enumerate(np.ndindex(groups.shape))
    outcomes = [solved.get(i) or _solve_group(solve, groups, index) for i, index in indices]
    outcome = _merge_outcomes(geometry, groups.shape, outcomes)
    if options.verbosity == 1:
        converged = outcome.error_message is None
        print_summary(outcome.result.iterations, start_time, converged=converged)
    return outcome


def _can_batch_groups(geometry: Geometry, groups: PointGroups) -> bool:
    arguments = groups.points, groups.initial_points
    uses_dask = any(X is not None and is_dask_array(X.values) for X in arguments)
    sample_count = groups.weights.shape[-1]
    shape = geometry.space.shape
    is_large = sample_count * math.prod(shape) > BATCH_ENTRIES
    is_large |= should_compress(sample_count, shape, geometry.mean_accuracy)
    is_large |= sample_count > _MAX_BATCHED_SAMPLES
    return bool(groups.shape) and not (is_large or uses_dask)


def _iter_batch(
    geometry: Geometry,
    groups: PointGroups,
    batch: slice,
    options: SolverOptions,
    *,
    squared: bool,
) -> Iterator[tuple[int, CenterOutcome]]:
    """Yield ``(flat index, outcome)`` for the groups that the batched iteration solves."""
    index = np.unravel_index(np.arange(batch.start, batch.stop), groups.shape)
    weights = groups.weights[index]
    try:
        frames = _take_groups(geometry, groups.points, index)
        starts = None
        if groups.initial_points is not None:
            starts = _take_groups(geometry, groups.initial_points, index)
    except ValueError:
        return  # Fall back to _solve_group, whose error names the invalid group.
    anchors = frames[np.arange(len(frames)), weights.argmax(axis=1), None]
    # Replace each point with weight 0, since its logarithm may not exist.
    zero_indices = np.nonzero(weights == 0)
    frames[zero_indices] = anchors[zero_indices[0], 0]
    try:
        if starts is None:
            references = anchors
            starts, usable = compute_batched_guesses(geometry, frames, weights, anchors)
        else:
            references = starts = starts[:, None]
            usable = np.ones(len(frames), bool)
        if not geometry.is_quotient:
            W = frames.swapaxes(0, 1)
            changes = measure_misalignment(geometry.space, W, weights.T, squared=squared)
            usable &= ~changes.swapaxes(0, 1).reshape(len(frames), -1).any(axis=1)
        objective = Objective(geometry, frames, weights, squared)
        centers, distances, histories = solve_batched_centers(
            objective, starts, usable, options
        )
        needs_fallback = is_ambiguous(objective, centers, distances)
    except OffManifoldError, ConvergenceError:
        return  # Also fall back if a logarithm does not exist or does not converge.
    centers = geometry.align_representative(centers, references)
    variances = np.vecdot(weights, distances**2)
    for i, history in histories.items():
        if not needs_fallback[i]:
            steps = len(history) - 1
            result = MeanResult(centers[i, 0], variances[i], history[-1], steps, history)
            yield batch.start + i, CenterOutcome(result)


def _take_groups(geometry: Geometry, points: Argument, index: tuple[Array, ...]) -> Array:
    """Return a validated copy of ``points.values[index]``."""
    (items,) = geometry.space.prepare_arrays(points.values[index])
    return geometry.validate_points(points.with_values(items))


def _solve_group(
    solve: Callable[..., CenterOutcome], groups: PointGroups, index: tuple[int, ...]
) -> CenterOutcome:
    points, starts = groups.points, groups.initial_points
    points = points.with_values(points.values[index])
    start = None if starts is None else starts.with_values(starts.values[index])
    try:
        return solve(points, groups.weights[index], start)
    except (ValueError, ConvergenceError) as error:
        if type(error) in (ValueError, ConvergenceError):
            error.args = (f"{error}{_format_group_suffix(index)}",)
        raise


def _format_group_suffix(index: tuple[int, ...]) -> str:
    if not index:
        return ""
    return f" This is in the group at index {list(index)}; point indices are along axis."


def _merge_outcomes(
    geometry: Geometry, shape: Shape, outcomes: list[CenterOutcome]
) -> CenterOutcome:
    """Stack the results into ``shape``. ``gradient_norms`` is from the slowest group."""
    if not shape:
        return outcomes[0]
    space = geometry.space
    results = [outcome.result for outcome in outcomes]
    centers = [result.point for result in results]
    points = arrays.stack_arrays(centers) if centers else np.empty(0, space.dtype)
    history = max((r.gradient_norms for r in results), key=len, default=np.zeros(1))
    result = MeanResult(
        point=points.reshape(shape + space.shape),
        variance=np.reshape([r.variance for r in results], shape),
        gradient_norm=np.reshape([r.gradient_norm for r in results], shape),
        iterations=len(history) - 1,
        gradient_norms=history,
    )
    merged = CenterOutcome(result)
    for index, outcome in zip(np.ndindex(shape), outcomes, strict=True):
        if outcome.warning and not merged.warning:
            warning = AlignmentWarning(f"{outcome.warning}{_format_group_suffix(index)}")
            merged = merged._replace(warning=warning)
        if outcome.error_message and not merged.error_message:
            message = f"{outcome.error_message}{_format_group_suffix(index)}"
            merged = merged._replace(error_message=message, group_index=index)
    return merged
