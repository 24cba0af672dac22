"""The result of a mean or median. Pickles reference this module, so it must not move."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class MeanResult:
    """A Karcher mean or geometric median with its diagnostics. The weights ``w`` sum to 1.

    With ``axis=``, ``point``, ``variance`` and ``gradient_norm`` have the remaining batch
    axes, and ``iterations`` and ``gradient_norms`` are those of the slowest group.

    Attributes:
        point: The mean or median ``m``, shaped like one point.
        variance: ``Σ wᵢ dist(m, points[i])²``.
        gradient_norm: ``‖Σ wᵢ log(m, points[i])‖``. For the median each logarithm is
            normalized, and the total weight of the samples equal to ``m`` is subtracted.
        iterations: The number of steps, or after a successful restart of the last descent.
        gradient_norms: The gradient norm before the first of those steps and after each.

    Example:
        >>> from stiefel_canonical import CanonicalStiefel, karcher_mean
        >>> mean = karcher_mean(CanonicalStiefel(2, 1), [[[1], [0]], [[0], [1]]])
        >>> round(mean.variance**0.5, 4), mean.iterations, mean.gradient_norms.shape
        (0.7854, 0, (1,))
    """

    point: NDArray[Any]
    # Arrays with axis=. The union with Any lets type checkers accept their use as floats.
    variance: float | Any
    gradient_norm: float | Any
    iterations: int
    gradient_norms: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no gradient_norms.
        vars(self).update({"gradient_norms": np.empty(0)} | state)
