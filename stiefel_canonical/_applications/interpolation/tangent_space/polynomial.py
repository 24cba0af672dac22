"""Tensor-product barycentric Lagrange interpolation (Berrut and Trefethen, 2004)."""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ...._core.matrices import Array
from ...._errors import AccuracyWarning

#: Only Chebyshev nodes allow such a degree, and they reach machine precision much earlier.
MAX_POLYNOMIAL_NODES = 1000
#: The largest Lebesgue constant of one axis that causes no warning. That of 17 uniformly
#: spaced nodes is just below it.
_MAX_AXIS_LEBESGUE = 1e3
#: The corresponding limit for the product of the constants of all axes.
_MAX_TOTAL_LEBESGUE = 1e6


class TensorPolynomial:
    """The polynomial through the rows of ``values``, one per grid point in C order."""

    def __init__(self, axes: list[Array], values: Array) -> None:
        _, exponents = np.frexp([np.ptp(axis) for axis in axes])
        self.units = np.ldexp(1.0, exponents)  # Dividing by a power of two is exact.
        self.bases = [_make_lagrange_basis(x / self.units[j]) for j, x in enumerate(axes)]
        self.values = values

    def evaluate(self, parameters: Array, diff_axis: int | None = None) -> Array:
        """Return the rows at ``parameters``, or their derivatives along ``diff_axis``."""
        weights = np.ones((len(parameters), 1))
        for j, x in enumerate((parameters / self.units).T):
            factors = self.bases[j].derivative(x) if j == diff_axis else self.bases[j](x)
            weights = (weights[:, :, None] * factors[:, None]).reshape(len(x), -1)
        return weights @ self.values

    def check_conditioning(self) -> list[UserWarning]:
        """Return a warning if the polynomial can greatly amplify errors in the samples."""
        constants = [_estimate_lebesgue_constant(basis) for basis in self.bases]
        total = math.prod(constants)
        if max(constants) <= _MAX_AXIS_LEBESGUE and total <= _MAX_TOTAL_LEBESGUE:
            return []
        message = (
            "The samples make the polynomial ill-conditioned: between them it can amplify "
            f"their errors {total:.1e} times. Use fewer samples, Chebyshev's nodes, the "
            "logarithm of a graded parameter, or method='spline'."
        )
        return [AccuracyWarning(message)]


def compute_polynomial_residuals(axes: list[Array], values: Array, axis: int) -> Array:
    """Return each row's residual in the fit that omits its grid line along ``axis``.

    With the barycentric weights ``w``, that is ``Σₖ wₖ fₖ / wᵢ``.
    """
    weights = _make_lagrange_basis(axes[axis]).wi
    lines = values.reshape(math.prod(map(len, axes[:axis])), len(weights), -1)
    return ((weights @ lines)[:, None] / weights[:, None]).reshape(values.shape)


def _make_lagrange_basis(nodes: Array) -> BarycentricInterpolator:
    # SciPy's own weights are products in a random order, which underflow on graded nodes.
    gaps = np.abs(nodes[:, None] - nodes) / np.ptp(nodes) + np.eye(len(nodes))
    exponents = -np.log(gaps).sum(axis=1)
    weights = (-1) ** np.arange(len(nodes)) * np.exp(exponents - exponents.max())
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=weights)


def _estimate_lebesgue_constant(basis: BarycentricInterpolator) -> float:
    """Estimate the Lebesgue constant from the midpoints between the nodes."""
    with np.errstate(all="ignore"):
        estimate = np.abs(basis((basis.xi[1:] + basis.xi[:-1]) / 2)).sum(axis=1).max()
    return math.inf if np.isnan(estimate) else float(estimate)
