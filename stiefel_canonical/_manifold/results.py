"""The result of ``solve_log``. Pickles reference this module, so it must not move."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.matrices import Array


@dataclass(frozen=True, eq=False)
class LogResult:
    """A logarithm with its diagnostics.

    For one pair, ``distance``, ``iterations``, ``is_shortest`` and ``lower_bound`` are
    Python scalars. For a stack they are arrays with the stack's shape.

    Attributes:
        tangent_vector: ``Δ`` with ``exp(point_a, Δ) = point_b``, shaped like the points.
        distance: The length of ``Δ``.
        iterations: The number of matrix logarithms, over all starts. For ``k > 1``,
            the largest number among the factors.
        residuals: ``‖C‖_F`` after each matrix logarithm, along the last axis. For
            ``k > 1``, the largest among the factors still iterating. In a stack, NaN
            pads the pairs that converged earlier.
        is_shortest: True if it is proved that no shorter geodesic exists. False
            means unknown, which a large ``tolerance`` can cause.
        lower_bound: A proved lower bound on the true distance, which lies between
            this and ``distance``. The two are equal where ``is_shortest``.

    Example:
        >>> from stiefel_canonical import CanonicalStiefel
        >>> result = CanonicalStiefel(2, 1).solve_log([[1], [0]], [[0], [1]])
        >>> round(result.distance, 4), result.iterations, result.is_shortest
        (1.5708, 1, True)
    """

    tangent_vector: NDArray[Any]
    distance: float | NDArray[np.float64]
    iterations: int | NDArray[np.intp]
    residuals: NDArray[np.float64]
    is_shortest: bool | NDArray[np.bool_]
    lower_bound: float | NDArray[np.float64] = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no lower_bound. Use distance if is_shortest, else 0.
        vars(self).update({"lower_bound": state["distance"] * state["is_shortest"]} | state)


def pad_with_nan(sequences: Array) -> Array:
    """Convert an object array of ``sequences`` to a float array padded with NaN."""
    if sequences.dtype != object:
        return sequences
    padded = np.full((sequences.size, max(map(len, sequences.flat), default=0)), np.nan)
    for row, sequence in zip(padded, sequences.flat, strict=True):
        row[: len(sequence)] = sequence
    return padded.reshape(*sequences.shape, padded.shape[1])


def to_python_scalar(value: Any) -> Any:
    """Return a 0-d ``value`` as a Python scalar, and any other array unchanged."""
    return value.item() if value.ndim == 0 else value
