"""Validation of the ``singular_values`` argument."""

from typing import Any

from .._core.matrices import Array
from .arrays import format_item_name, to_finite_float_array


def validate_singular_values(singular_values: Any, shape: tuple[int, ...]) -> Array:
    """Return ``singular_values`` of ``shape``, with each row scaled to a maximum of 1."""
    values = to_finite_float_array("singular_values", singular_values)
    if values.shape != shape:
        raise ValueError(
            f"singular_values must have shape {shape}, but has shape {values.shape}. Pass "
            f"one row for each basis, with the values of its {shape[-1]} columns alone."
        )
    if (values < 0).any():
        raise ValueError(
            f"{format_item_name('singular_values', values < 0)} is negative. Pass absolute "
            "values; for the eigenvalues of a covariance, pass "
            "np.sqrt(np.abs(eigenvalues))."
        )
    row_max = values.max(axis=-1, keepdims=True)
    if not row_max.all():
        raise ValueError(
            f"{format_item_name('singular_values', row_max[..., 0] == 0)} is all zero, so "
            "that sample has no column. Leave the sample out."
        )
    return values / row_max
