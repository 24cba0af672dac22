"""Validation of the ``parameters`` and ``period`` arguments."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.matrices import Array
from .arrays import to_finite_float_array, to_numeric_array

_MAX_FLOAT = float(np.finfo(float).max)


def validate_parameters(parameters: Any, count: int) -> Array:
    """Return ``parameters`` as a new ``(count,)`` or ``(count, d)`` array of its dtype."""
    raw_parameters = np.array(to_numeric_array("parameters", parameters))
    values = to_finite_float_array("parameters", raw_parameters)
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        raise ValueError(
            f"parameters must have shape ({count},) or ({count}, d), but has shape "
            f"{values.shape}. Pass one parameter for each point."
        )
    if np.abs(values).max() > _MAX_FLOAT / 8:
        raise ValueError(
            "parameters are too large to subtract: the magnitude "
            f"{np.abs(values).max():.3g} exceeds {_MAX_FLOAT / 8:.3g}. Use a larger unit."
        )
    return raw_parameters


def validate_periods(period: Any, parameter_count: int) -> list[Array | None]:
    """Return one period per parameter, in its input dtype, or ``None`` if nonperiodic."""
    is_sequence = isinstance(period, Iterable) and getattr(period, "ndim", 1) > 0
    if is_sequence and not isinstance(period, str):
        entries = list(period)
    else:
        entries = [period] * parameter_count
    if len(entries) != parameter_count:
        raise ValueError(
            f"period has {len(entries)} entries for {parameter_count} parameters. Pass one "
            "for each, with None for those that have no period."
        )
    return [None if entry is None else _validate_period(entry) for entry in entries]


def _validate_period(entry: Any) -> Array:
    raw_period = np.asarray(to_numeric_array("period", entry))
    value = to_finite_float_array("period", raw_period)
    if value.ndim or raw_period.dtype == bool or not 0 < value < _MAX_FLOAT / 64:
        raise ValueError(
            f"period must be a positive number, but is {entry!r}. Pass the length after "
            "which the points repeat, or None for a parameter that has no period."
        )
    return raw_period
