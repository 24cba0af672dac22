"""Validation of scalar options and of ``weights``."""

import math
import os
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._core.matrices import Array
from .arrays import Shape, find_first_index, format_item_name, to_finite_float_array
from .xarray_dims import get_dims, get_shared_dims


def check_positive_integer(name: str, value: object) -> int:
    """Return ``value`` as an ``int`` of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be an integer of at least 1, but got {value!r}.")
    return int(value)


def check_stopping_criteria(
    tolerance: float | None, max_iterations: int | None
) -> tuple[float | None, int | None]:
    """Validate and return ``tolerance`` and ``max_iterations``. Either may be ``None``."""
    is_positive = isinstance(tolerance, Real) and 0 < tolerance < math.inf
    if tolerance is not None and not is_positive:
        raise ValueError(f"tolerance must be a finite number above 0, not {tolerance!r}.")
    if max_iterations is not None:
        max_iterations = check_positive_integer("max_iterations", max_iterations)
    return tolerance, max_iterations


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        choice_list = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {choice_list}.")
    return value


def check_bool(name: str, value: object) -> bool:
    """Return ``bool(value)``. Reject strings, since ``"False"`` is truthy."""
    if type(value) is not bool and np.asarray(value).dtype.kind in "SU":
        raise TypeError(f"{name} must be True or False, got the string {value!r}.")
    return bool(value)


def check_verbosity(verbosity: Any) -> int:
    """Return ``verbosity`` if it is comparable with a number."""
    try:
        bool(verbosity >= 1)
    except TypeError, ValueError:
        raise ValueError(
            f"verbosity must be a number, not {verbosity!r}. Pass 0 for no output."
        ) from None
    return verbosity


def get_thread_count(workers: object) -> int:
    """Return ``workers``, capped at the number of usable CPUs. -1 selects all of them."""
    cpu_count = os.process_cpu_count() or 1
    if isinstance(workers, Integral) and workers == -1:
        return cpu_count
    try:
        return min(check_positive_integer("workers", workers), cpu_count)
    except ValueError as error:
        raise ValueError(f"{error} Pass -1 for all cores.") from None


def check_weights_shape(shape: Shape, stack_shape: Shape, axis: int) -> None:
    """Raise unless ``shape`` equals ``stack_shape`` or ``(stack_shape[axis],)``."""
    axis_shape = (stack_shape[axis],)
    if shape not in (axis_shape, stack_shape):
        expected = f"{axis_shape} or {stack_shape}" if len(stack_shape) > 1 else stack_shape
        raise ValueError(
            f"weights must have shape {expected}, but has shape {shape}. Pass one weight "
            "for each point."
        )


def check_weights_dims(points: Any, weights: Any, axis: object) -> None:
    """Raise if 1-D ``weights`` is named after a non-``axis`` dimension of ``points``."""
    dims, weight_dims = map(get_dims, (points, weights))
    if len(weight_dims) == 1 and get_shared_dims(dims, weights):
        position = dims.index(weight_dims[0])
        if (axis or 0) not in (position, position - len(dims)):
            raise ValueError(
                f"weights runs along the dimension {weight_dims[0]!r}, which is not the "
                f"one to average over. Pass axis={position}, or weights for the other axis."
            )


def normalize_weights(weights: object, stack_shape: Shape, axis: int = 0) -> Array:
    """Return ``weights`` normalized to sum to 1 along their last axis.

    Their shape is ``(stack_shape[axis],)`` or ``stack_shape``. In the second case, ``axis``
    is moved last.
    """
    count = stack_shape[axis]
    if weights is None:
        return np.full(count, 1 / count)
    values = to_finite_float_array("weights", weights)
    check_weights_shape(values.shape, stack_shape, axis)
    if (values < 0).any():
        raise ValueError(
            f"{format_item_name('weights', values < 0)} is negative. Use weights of at "
            "least 0; to extrapolate, use interpolate with extrapolate=True."
        )
    if values.ndim > 1:
        values = np.moveaxis(values, axis, -1)
    if (is_zero := np.asarray(~values.any(axis=-1))).any():
        index = list(find_first_index(is_zero))
        location = f" in the group at index {index}" if index else ""
        raise ValueError(
            f"All weights are zero{location}. At least one weight must be positive."
        )
    values /= values.max(axis=-1, keepdims=True)  # so that the sum cannot overflow
    return values / values.sum(axis=-1, keepdims=True)
