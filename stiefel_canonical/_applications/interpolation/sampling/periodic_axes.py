"""Construction of axes, and detection of a last sample that repeats the first."""

import numpy as np

from ...._core.matrices import Array, identity, polar_factor
from ...._validation.arrays import get_dtype_eps
from ...common.nodes import PARAMETER_ULPS, Nodes
from .axes import Axis
from .samples import Samples

#: Maximum difference of samples one period apart. It allows for float32 solvers.
_REPEAT_TOLERANCE = 1e-4
#: Rounded parameters or periods may shift a repeated sample by this fraction of a gap.
_MAX_REPEAT_OFFSET = 0.25
#: A sample just below one period is a repeat, even if it lies on the curve, unless it
#: differs from the first by more than this fraction of the last step.
_REPEAT_FRACTION = 1e-2
#: Within this fraction of a gap from the period boundary, B-splines amplify noise over 3×.
_MIN_BOUNDARY_OFFSET = 0.05
#: A mismatch below this fraction of a step may be noise. Above it, the period is wrong.
_NOISE_FRACTION = 0.5


def make_axes(
    nodes: Nodes, periods: list[Array | None], samples: Samples, *, is_strict: bool
) -> list[Axis]:
    """Return the grid axes with ``periods``, or an empty list for scattered ``nodes``.

    If ``is_strict``, a mismatched repeat just below the period boundary raises
    ``ValueError``, like one on the boundary.
    """
    axes = []
    for j, (values, raw_period) in enumerate(zip(nodes.axes, periods, strict=True)):
        if raw_period is None:
            axes.append(Axis.make_bounded(values))
            continue
        period = float(raw_period)
        magnitude = max(period, abs(values[0]), abs(values[-1]))
        node_error = get_dtype_eps(nodes.raw_parameters) * magnitude
        period_error = get_dtype_eps(raw_period) * period
        error = PARAMETER_ULPS * max(node_error, period_error)
        is_closed = _is_closed(nodes, samples, j, period, error, is_strict=is_strict)
        axes.append(Axis.make_periodic(values, period, error, is_closed=is_closed))
    return axes


def _is_closed(
    nodes: Nodes, samples: Samples, j: int, period: float, error: float, *, is_strict: bool
) -> bool:
    """Return whether the last samples along axis ``j`` repeat the first.

    Raise ``ValueError`` if they differ although one period apart, or lie beyond ``period``.
    """
    values = nodes.axes[j]
    gaps = np.diff(values)
    offset = values[-1] - values[0] - period
    grid = np.arange(len(nodes.order)).reshape([len(axis) for axis in nodes.axes])
    first, second, previous, last = (grid.take(i, axis=j).ravel() for i in (0, 1, -2, -1))

    is_closed = abs(offset) <= error
    fraction = abs(offset) / min(gaps[0], gaps[-1])
    if not is_closed and fraction <= _MAX_REPEAT_OFFSET:
        mismatch = _measure_differences(nodes, samples, last, first)["points"].max()
        step = _measure_differences(nodes, samples, last, previous)["points"].max()
        knots = np.array([offset - gaps[-1], offset, 0, gaps[0]])
        indices = [previous, last, first, second]
        is_distinct = offset < 0 and _is_on_curve(samples, knots, indices)
        if mismatch <= _REPEAT_TOLERANCE:
            is_closed = not is_distinct or mismatch <= _REPEAT_FRACTION * step
        elif is_strict and offset < 0:
            is_closed = not is_distinct and fraction < _MIN_BOUNDARY_OFFSET
    if is_closed:
        _check_repeats(nodes, samples, first, previous, last)
    elif offset > 0:
        raise ValueError(
            f"parameters range from {values[0]} to {values[-1]}, which is more than "
            f"period={period}. Keep the samples of one period, and check its unit. With "
            "several parameters, pass one period for each, and None for nonperiodic ones."
        )
    return bool(is_closed)


def _is_on_curve(samples: Samples, knots: Array, indices: list[Array]) -> bool:
    """Return whether the last samples lie on the parabola through the other three.

    ``knots`` and ``indices`` are the two samples before the period boundary and the two
    after it, on each grid line.
    """
    geometry = samples.geometry
    start = samples.points[indices[2]]
    before, last, _, after = (
        geometry.align_representative(samples.points[i], start) - start for i in indices
    )
    a, x, _, b = knots / knots[-1]
    expected = (x / a * (x - b) * before - x / b * (x - a) * after) / (a - b)
    norms = geometry.space.compute_max_norms
    speed = max(norms(before).max() / -a, norms(after).max() / b)
    return bool(norms(last - expected).max() < _NOISE_FRACTION * speed * -x)


def _check_repeats(
    nodes: Nodes, samples: Samples, first: Array, previous: Array, last: Array
) -> None:
    """Raise ``ValueError`` unless samples ``last`` equal ``first`` within tolerance."""
    for name, differences in _measure_differences(nodes, samples, last, first).items():
        line = differences.argmax()
        if differences[line] <= _REPEAT_TOLERANCE:
            continue
        step = _measure_differences(nodes, samples, last, previous)["points"][line]
        hint = "Check period."
        if differences[line] < _NOISE_FRACTION * step:
            hint = "Check period, or omit the samples at its end."
        if not samples.geometry.is_quotient:
            hint += " If only their spans agree, pass subspace=True."
        raise ValueError(
            f"{name}[{nodes.order[last[line]]}] lies one period after "
            f"{name}[{nodes.order[first[line]]}], but differs from it by "
            f"{differences[line]:.2g} (tolerance {_REPEAT_TOLERANCE:g}). {hint}"
        )


def _measure_differences(
    nodes: Nodes, samples: Samples, indices: Array, other_indices: Array
) -> dict[str, Array]:
    """Return the norms of point differences, and of velocity differences times a gap."""
    geometry = samples.geometry
    space = geometry.space
    W, U = samples.points[indices], samples.points[other_indices]
    R = polar_factor(space.gram(W, U)) if geometry.is_quotient else identity(U.shape[-1])
    differences = {"points": space.compute_max_norms(W @ R - U)}
    if samples.velocities is not None:
        change = samples.velocities[indices] @ R - samples.velocities[other_indices]
        step = geometry.project_tangent(U, change) * nodes.compute_spacing().min()
        differences["velocities"] = space.compute_max_norms(step)
    return differences
