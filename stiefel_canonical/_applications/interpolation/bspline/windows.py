"""A B-spline split into windows, since SciPy's ``NdBSpline`` searches knots linearly."""

import numpy as np
from scipy.interpolate import NdBSpline

from ...._core.matrices import Array
from ..sampling.axes import group_indices

#: A linear search of this many knots takes a fraction of the time of one evaluation.
_WINDOW_INTERVALS = 2048


class WindowedSpline:
    """A tensor-product B-spline, with an ``NdBSpline`` for each window of one axis."""

    def __init__(self, knots: list[Array], coefficients: Array, degrees: list[int]) -> None:
        self.axis = j = int(np.argmax(coefficients.shape[:-1]))
        k = degrees[j]
        starts = np.arange(0, coefficients.shape[j] - k, _WINDOW_INTERVALS)
        self.breakpoints = knots[j][starts[1:] + k]
        self.splines = []
        for start in starts:
            stop = start + _WINDOW_INTERVALS + k
            window_knots = (*knots[:j], knots[j][start : stop + k + 1], *knots[j + 1 :])
            window_coefficients = coefficients[(slice(None),) * j + (slice(start, stop),)]
            self.splines.append(NdBSpline(window_knots, window_coefficients, degrees))

    def evaluate(self, x: Array, orders: list[int] | None = None) -> Array:
        """Return the values at ``x``, or the partial derivative of these ``orders``."""
        if len(self.splines) == 1:
            return self.splines[0](x, nu=orders)
        values = np.empty((len(x), self.splines[0].c.shape[-1]))
        windows = self.breakpoints.searchsorted(x[:, self.axis], "right")
        for window, indices in group_indices(windows):
            values[indices] = self.splines[window](x[indices], nu=orders)
        return values
