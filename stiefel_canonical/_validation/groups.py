"""Validation of the arguments of a mean or median along one axis of a stack."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._core.matrices import Array
from .arrays import Argument
from .manifold_spec import ManifoldSpec
from .options import normalize_weights
from .xarray_dims import broadcast_by_name


class PointGroups(NamedTuple):
    """Equally sized groups of points. The last stack axis indexes a group's points."""

    #: The shape of the stack without that axis.
    shape: tuple[int, ...]
    points: Argument
    #: Shape ``(*shape, N)``, normalized to sum to 1 in each group.
    weights: Array
    #: One initial point for each group.
    initial_points: Argument | None


def validate_groups(
    space: ManifoldSpec,
    points: Argument,
    weights: Any,
    initial_point: Any,
    axis: Any,
    dims: tuple[Any, ...] = (),
) -> PointGroups:
    """Move ``axis`` last in the stack, and validate ``weights`` and ``initial_point``.

    ``dims`` are the dimension names of ``points``, if it was a DataArray.
    """
    array = points.values
    stack_shape = array.shape[: -len(space.shape)]
    axis = _normalize_stack_axis(axis, array.shape, len(stack_shape))
    if stack_shape[axis] == 0:
        raise ValueError(f"points is empty along axis {axis}. Pass at least one point.")
    shape = stack_shape[:axis] + stack_shape[axis + 1 :]
    moved = points.with_values(np.moveaxis(array, axis, len(shape)))
    weights = normalize_weights(weights, stack_shape, axis)
    weights = np.broadcast_to(weights, (*shape, stack_shape[axis]))
    if initial_point is None:
        return PointGroups(shape, moved, weights, None)

    (initial_point,) = broadcast_by_name(initial_point, dims=dims[:axis] + dims[axis + 1 :])
    initial = space.validate_stack("initial_point", initial_point)
    try:
        initial_points = np.broadcast_to(initial.values, shape + space.shape)
    except ValueError:
        raise ValueError(
            f"initial_point must have shape {space.shape} or {shape + space.shape}, but "
            f"has shape {initial.values.shape}. Pass one point, or one for each group."
        ) from None
    return PointGroups(shape, moved, weights, initial.with_values(initial_points))


def _normalize_stack_axis(axis: Any, shape: tuple[int, ...], stack_ndim: int) -> int:
    """Return ``axis`` as a nonnegative index. Negative values count from the end."""
    if isinstance(axis, Integral) and not isinstance(axis, bool):
        position = int(axis) + len(shape) if int(axis) < 0 else int(axis)
        if 0 <= position < stack_ndim:
            return position
    raise ValueError(
        f"axis must be one of the first {stack_ndim} axes of points, which has shape "
        f"{shape}, but is {axis!r}. The other axes are those of a single point."
    )
