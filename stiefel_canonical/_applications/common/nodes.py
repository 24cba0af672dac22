"""Nodes (sampled parameter values): detection of duplicates and of grid structure."""

import math
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from ..._core.matrices import EPS, Array
from ..._validation.arrays import get_dtype_eps
from ..._validation.parameters import validate_parameters

#: Assumed rounding error of a parameter value, in units in the last place (ULPs).
PARAMETER_ULPS = 4
#: Maximum cancellation error, in ULPs of the largest value on an axis.
_CANCELLATION_ULPS = 256
#: Values within that error form one grid line if their cluster's width is at most ``eps``
#: to this power, times its distance to the next value. This excludes log-spaced values.
_CLUSTER_EXPONENT = 0.6
#: If the nodes in the unit cube are this close to a surface, a fit loses half its digits.
_MIN_SINGULAR_VALUE = math.sqrt(EPS)
#: For this many scattered nodes, radial basis functions take 3 GB and a minute.
MAX_SCATTERED_NODES = 20_000
#: Maximum error of an interpolant at its own samples.
MAX_FIT_ERROR = 1e-8


class Nodes(NamedTuple):
    """Distinct parameter values, in the order in which the samples are stored."""

    #: The parameters, with the shape and dtype of the input.
    raw_parameters: Array
    #: The index of each node in the input.
    order: Array
    #: The sorted values along each axis if the nodes are a grid in C order, else empty.
    axes: list[Array]

    @property
    def parameters_2d(self) -> Array:
        """The parameters with shape ``(N, d)``."""
        return to_parameters_2d(self.raw_parameters)

    def scale_to_unit_cube(self, parameters: Array) -> Array:
        """Apply to ``parameters`` the affine map that takes the nodes' range to [0, 1]."""
        nodes = self.parameters_2d
        return (parameters - nodes.min(axis=0)) / np.ptp(nodes, axis=0)

    def compute_spacing(self) -> Array:
        """Return the local spacing at each node of a curve, in input order."""
        spacing = np.empty(len(self.order))
        spacing[self.order] = np.abs(np.gradient(self.parameters_2d[:, 0]))
        return spacing

    def evaluate_monomials(self, degree: int) -> Array:
        """Return one row per monomial up to ``degree``, at the nodes scaled to [-1, 1]."""
        return build_monomials(2 * self.scale_to_unit_cube(self.parameters_2d) - 1, degree)

    def are_unisolvent(self, degree: int) -> bool:
        """Return whether values at the nodes determine a polynomial of total ``degree``."""
        nodes = self.parameters_2d
        node_count, ndim = nodes.shape
        if node_count < math.comb(ndim + degree, degree):
            return False
        monomials = self.evaluate_monomials(degree)
        sigma_min = np.linalg.svdvals(monomials)[-1] / math.sqrt(node_count)
        eps = get_dtype_eps(self.raw_parameters)
        error = eps * np.abs(nodes).max(axis=0) / np.ptp(nodes, axis=0)
        return bool(sigma_min > max(_MIN_SINGULAR_VALUE, PARAMETER_ULPS * error.max()))


def build_monomials(points: Array, degree: int) -> Array:
    """Return one row per monomial up to ``degree`` at ``points``, starting with 1."""
    factors = np.c_[np.ones(len(points)), points].T
    return np.prod(list(combinations_with_replacement(factors, degree)), axis=1)


def to_parameters_2d(parameters: Array) -> Array:
    """Return validated ``parameters`` as a float64 array of shape ``(N, d)``."""
    return parameters.reshape(len(parameters), -1).astype(float)


def find_grid_lines(parameters: Array) -> tuple[list[Array], Array]:
    """Return the distinct values of each parameter, and each node's indices among them."""
    eps = get_dtype_eps(parameters)
    columns = to_parameters_2d(parameters).T
    lines = [_find_distinct_values(column, eps) for column in columns]
    return [axis for axis, _ in lines], np.transpose([indices for _, indices in lines])


def validate_nodes(parameters: Any, sample_count: int, *, needs_grid: bool) -> Nodes:
    """Validate ``parameters`` and return their ``Nodes``. A curve is a 1-D grid."""
    parameters = validate_parameters(parameters, sample_count)
    if sample_count < 2:
        raise ValueError(f"points must contain at least two frames, got {sample_count}.")
    axes, indices = find_grid_lines(parameters)
    order = np.lexsort(indices.T[::-1])
    _check_distinct(parameters.astype(float), indices[order], order)

    sizes = [len(axis) for axis in axes]
    is_grid = math.prod(sizes) == sample_count
    scattered = Nodes(parameters, np.arange(sample_count), [])
    if min(sizes) == 1 or not (is_grid or scattered.are_unisolvent(1)):
        raise ValueError(
            f"parameters must vary in all {len(axes)} dimensions, but the {sample_count} "
            "samples lie in a hyperplane, up to rounding error. Add samples outside it, or "
            "drop the dependent parameter."
        )
    if not needs_grid:
        return scattered
    if not is_grid:
        sampled = set(map(tuple, indices.tolist()))
        missing = next(i for i in product(*map(range, sizes)) if i not in sampled)
        raise ValueError(
            "parameters do not fill a grid: their values span "
            f"{' × '.join(map(str, sizes))} points, but there is no sample at "
            f"{[float(axis[i]) for axis, i in zip(axes, missing, strict=True)]}. Add the "
            "missing samples, or use method='rbf', which accepts scattered samples."
        )
    return Nodes(parameters[order], order, axes)


def _find_distinct_values(values: Array, eps: float) -> tuple[Array, Array]:
    """Return the ``values`` that differ beyond rounding error, and the inverse indices."""
    x, indices = np.unique(values, return_inverse=True)
    gaps = np.diff(x)
    moduli = np.abs(x)
    is_merged = gaps <= PARAMETER_ULPS * EPS * np.maximum(moduli[1:], moduli[:-1])

    # Gaps above the cancellation error are the boundaries between clusters.
    is_boundary = gaps > _CANCELLATION_ULPS * eps * moduli.max()
    if is_boundary.any():
        widths = x[np.r_[is_boundary, True]] - x[np.r_[True, is_boundary]]
        boundary_gaps = gaps[is_boundary]
        isolation = np.minimum(np.r_[boundary_gaps, np.inf], np.r_[np.inf, boundary_gaps])
        is_narrow = widths <= eps**_CLUSTER_EXPONENT * isolation
        is_merged |= ~is_boundary & is_narrow[is_boundary.cumsum()]
    is_new = np.r_[True, ~is_merged]
    return x[is_new], (is_new.cumsum() - 1)[indices]


def _check_distinct(values: Array, sorted_indices: Array, order: Array) -> None:
    repeated = ~np.diff(sorted_indices, axis=0).any(axis=1)
    if repeated.any():
        i, j = order[repeated.argmax()], order[repeated.argmax() + 1]
        suffix = "" if np.array_equal(values[i], values[j]) else ", up to rounding error"
        raise ValueError(
            f"parameters[{j}] repeats parameters[{i}] = {values[i]}{suffix}. Keep one "
            "sample for each parameter, such as the karcher_mean of the repeated samples."
        )
