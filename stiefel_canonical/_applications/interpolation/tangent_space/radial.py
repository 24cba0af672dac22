"""Radial basis functions with derivatives, which SciPy does not provide.

The kernels, their polynomials and their names are those of SciPy's ``RBFInterpolator``.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ...._core.matrices import Array
from ...._tall_arrays.batches import make_batch_slices
from ...._validation.manifold_spec import ManifoldSpec
from ...common.nodes import MAX_FIT_ERROR, Nodes


class Kernel(NamedTuple):
    """A radial function, its derivative, and the degree of the polynomial added to it."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    degree: int = 0


KernelName = Literal[
    "thin_plate_spline",
    "linear",
    "cubic",
    "quintic",
    "multiquadric",
    "inverse_multiquadric",
    "inverse_quadratic",
    "gaussian",
]
DEFAULT_KERNEL = "thin_plate_spline"
KERNELS = {
    "thin_plate_spline": Kernel(lambda r: xlogy(r**2, r), lambda r: r + 2 * xlogy(r, r), 1),
    "linear": Kernel(lambda r: -r, lambda r: np.full_like(r, -1)),
    "cubic": Kernel(lambda r: r**3, lambda r: 3 * r**2, 1),
    "quintic": Kernel(lambda r: -(r**5), lambda r: -5 * r**4, 2),
    "multiquadric": Kernel(lambda r: -np.hypot(1, r), lambda r: -r / np.hypot(1, r)),
    "inverse_multiquadric": Kernel(
        lambda r: 1 / np.hypot(1, r), lambda r: -r / np.hypot(1, r) ** 3
    ),
    "inverse_quadratic": Kernel(
        lambda r: 1 / (1 + r**2), lambda r: -2 * r / (1 + r**2) ** 2
    ),
    "gaussian": Kernel(lambda r: np.exp(-(r**2)), lambda r: -2 * r * np.exp(-(r**2))),
}
#: The kernels that have no width. Each has a lower order than the previous one, and so a
#: better conditioned system.
_POLYHARMONIC = "quintic", "cubic", "thin_plate_spline", "linear"
#: Kernel width in mean node spacings. Wider kernels make the system singular.
_KERNEL_WIDTH = 2.0
#: A node is influential if its leverage in a fit of the polynomial exceeds this.
_MAX_LEVERAGE = 0.97
#: A node is also influential if the others span less than this fraction of an axis.
_MIN_RANGE = 0.97


class RadialFit:
    """An RBF interpolant of the rows of a matrix. Each parameter is scaled to [0, 1]."""

    def __init__(self, nodes: Nodes, values: Array, kernel: str, left_out: int = 0) -> None:
        """Fit ``values``, with the kernel width for ``left_out`` fewer nodes."""
        self.origin = nodes.parameters_2d.min(axis=0)
        self.units = np.ptp(nodes.parameters_2d, axis=0)
        self.centers = nodes.scale_to_unit_cube(nodes.parameters_2d)
        self.kernel = KERNELS[kernel]
        count, dimensions = self.centers.shape
        nodes_per_axis = (count - left_out) ** (1 / dimensions)
        self.scale = 1.0 if kernel in _POLYHARMONIC else nodes_per_axis / _KERNEL_WIDTH
        # The exponents of the monomials: sums of `degree` rows, each zero or a unit vector.
        rows = np.eye(dimensions + 1, dimensions, -1, int)
        terms = combinations_with_replacement(rows, self.kernel.degree)
        self.powers = np.array([sum(term, rows[0]) for term in terms])

        size = count + len(self.powers)
        system = np.zeros((size, size))
        rhs = np.zeros((size, values.shape[1]), order="F")
        for batch in make_batch_slices(count, count):
            system[batch] = self._evaluate_basis(self.centers[batch])
        system[count:, :count] = system[:count, count:].T
        rhs[:count] = values
        # The system is symmetric, so its transpose lets LAPACK work in place.
        # If it is singular, the residual is large, which fit_radial checks.
        *_, self.coefficients, _ = dgesv(system.T, rhs, overwrite_a=True, overwrite_b=True)

    def evaluate(self, parameters: Array, diff_axis: int | None = None) -> Array:
        """Return the rows at ``parameters``, or their derivatives along ``diff_axis``."""
        x = (parameters - self.origin) / self.units
        result = np.empty((len(x), self.coefficients.shape[1]))
        for batch in make_batch_slices(len(x), len(self.centers)):
            if diff_axis is None:
                basis = self._evaluate_basis(x[batch])
            else:
                basis = self._differentiate_basis(x[batch], diff_axis)
            np.matmul(basis, self.coefficients, out=result[batch])
        return result

    def compute_max_residual(self, space: ManifoldSpec, nodes: Nodes, X: Array) -> float:
        """Return the largest entrywise error in the flattened tangent vectors ``X``."""
        errors = np.abs(self.evaluate(nodes.parameters_2d) - X)
        errors = errors.reshape(len(X), *space.shape[:-1], -1)
        if space.mass is not None:  # With a mass matrix, the entries have arbitrary scale.
            errors *= np.sqrt(space.mass.diagonal_column)
        return float(errors.max())

    def _evaluate_basis(self, x: Array) -> Array:
        radial = self.kernel.value(self.scale * cdist(x, self.centers))
        return np.hstack([radial, _evaluate_monomials(x, self.powers)])

    def _differentiate_basis(self, x: Array, diff_axis: int) -> Array:
        radii = cdist(x, self.centers)
        x_j = x[:, diff_axis, None]
        # The radius has a kink at its center. Take the right derivative there, except at
        # the upper bound of the range.
        cosines = np.where(x_j < 1, 1.0, -1.0) * np.ones_like(radii)
        np.divide(x_j - self.centers[:, diff_axis], radii, out=cosines, where=radii > 0)
        radial = self.scale * self.kernel.slope(self.scale * radii) * cosines
        reduced = (self.powers - np.eye(x.shape[1], dtype=int)[diff_axis]).clip(0)
        polynomial = 2 * self.powers[:, diff_axis] * _evaluate_monomials(x, reduced)
        return np.hstack([radial, polynomial])


def _evaluate_monomials(x: Array, powers: Array) -> Array:
    return ((2 * x[:, None] - 1) ** powers).prod(axis=-1)


def compute_radial_residuals(nodes: Nodes, values: Array, kernel: str) -> Array:
    """Return the leave-one-out residual of each row, by Rippa's formula (1999)."""
    count = len(values)
    inverse = RadialFit(nodes, np.eye(count), kernel, left_out=1).coefficients[:count]
    return inverse @ values / inverse.diagonal()[:, None]


def find_influential_nodes(nodes: Nodes, kernel: str) -> Array:
    """Return a mask of the nodes whose removal changes the scaling or may fail the fit."""
    scaled = nodes.scale_to_unit_cube(nodes.parameters_2d)
    monomials = nodes.evaluate_monomials(max(KERNELS[kernel].degree, 1))
    leverages = (np.linalg.qr(monomials.T)[0] ** 2).sum(axis=1)
    lowest, highest = np.sort(scaled, axis=0)[[1, -2]]
    gaps = np.maximum(lowest - scaled, scaled - highest).max(axis=1)
    return (leverages > _MAX_LEVERAGE) | (1 - gaps < _MIN_RANGE)


def fit_radial(space: ManifoldSpec, nodes: Nodes, values: Array, kernel: str) -> RadialFit:
    """Fit the flattened tangent vectors ``values``. Raise unless they are reproduced."""
    count = len(values)
    if kernel == "quintic" and not nodes.are_unisolvent(2):
        raise ValueError(
            f"kernel='quintic' includes a quadratic polynomial, which these {count} "
            "samples do not determine. Use kernel='cubic', or add scattered samples."
        )
    fit = RadialFit(nodes, values, kernel)
    error = fit.compute_max_residual(space, nodes, values)
    if error <= MAX_FIT_ERROR:
        return fit
    hint = "No lower kernel fits these samples."
    index = _POLYHARMONIC.index(kernel) if kernel in _POLYHARMONIC else 0
    for lower in _POLYHARMONIC[index + 1 :]:
        fit = RadialFit(nodes, values, lower)
        if fit.compute_max_residual(space, nodes, values) <= MAX_FIT_ERROR:
            hint = f"The lower kernel={lower!r} fits these samples."
            break
    distances, neighbors = KDTree(fit.centers).query(fit.centers, 2)
    i, j = np.sort(neighbors[distances[:, 1].argmin()])
    raise ValueError(
        f"The RBF fit does not reproduce points (error {error:.2g}, tolerance "
        f"{MAX_FIT_ERROR:g}), since some parameters are too close for the distance between "
        f"their frames. The closest are those of points[{i}] and points[{j}]. {hint} "
        "Remove near-duplicate samples, interpolate in the logarithm of a graded "
        "parameter, or use method='spline' for one parameter or a grid."
    )
