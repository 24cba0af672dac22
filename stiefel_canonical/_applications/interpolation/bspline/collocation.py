"""B-spline interpolation along one axis of an array, as a linear map of the samples.

SciPy's ``make_interp_spline`` gives the same coefficients, but is too slow for the many
entries of frames. With a period it solves for one entry at a time, which takes hundreds of
times as long. Without one it takes two to five times as long, and factorizes again for
each row block.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from ...._core.matrices import Array

#: Up to this many samples, a product with a dense matrix is faster than sparse algebra.
_MAX_DENSE_SAMPLES = 64
#: Largest norm of an explicit inverse, whose residual is ``eps`` times that norm.
_MAX_INVERSE_ROW_SUM = 1e3


class Collocation:
    """The interpolation conditions at sorted ``nodes``: not-a-knot, or periodic.

    With too few nodes for ``degree``, the spline is the interpolating polynomial.
    """

    def __init__(self, nodes: Array, degree: int, period: float | None) -> None:
        count = len(nodes)
        if period is None:
            k = min(degree, count - 1)
            interior = nodes[k // 2 + 1 : count - (k // 2 + 1)]
            self.knots = np.r_[[nodes[0]] * (k + 1), interior, [nodes[-1]] * (k + 1)]
            ends = nodes
        else:
            k = degree
            cycles, samples = np.divmod(np.arange(-k, count + k + 1), count)
            self.knots = nodes[samples] + cycles * period
            ends = self.knots[k:-k]
        self.degree = k
        self.size = len(self.knots) - k - 1
        midpoints = (ends[1:] + ends[:-1]) / 2
        #: Sparse design matrix of the B-splines at the midpoints between the nodes.
        self.midpoint_matrix = BSpline.design_matrix(midpoints, self.knots, k)

        # The last k coefficients of a periodic spline repeat the first.
        self._unknowns = np.arange(self.size) % count
        repeat = csr_array((np.ones(self.size), (np.arange(self.size), self._unknowns)))
        self._factors = splu((BSpline.design_matrix(nodes, self.knots, k) @ repeat).tocsc())
        self._inverse = None
        if count <= _MAX_DENSE_SAMPLES:
            inverse = self._solve(np.eye(count))
            if np.abs(inverse).sum(axis=1).max() <= _MAX_INVERSE_ROW_SUM:
                self._inverse = inverse

    def solve_coefficients(self, samples: Array, axis: int) -> Array:
        """Return the spline coefficients of the real ``samples`` along ``axis``."""
        if self._inverse is None:
            return _apply_along_axis(self._solve, samples, axis)
        return _matmul_along_axis(self._inverse, samples, axis)

    def evaluate_midpoints(self, coefficients: Array, axis: int, rows: slice) -> Array:
        """Evaluate real ``coefficients`` along ``axis`` at the midpoints ``rows``."""
        matrix = self.midpoint_matrix[rows]
        used = slice(matrix.indices.min(), matrix.indices.max() + 1)
        matrix = matrix[:, used]
        coefficients = coefficients[(slice(None),) * axis + (used,)]
        if matrix.shape[1] > _MAX_DENSE_SAMPLES:
            return _apply_along_axis(matrix.dot, coefficients, axis)
        return _matmul_along_axis(matrix.toarray(), coefficients, axis)

    def _solve(self, columns: Array) -> Array:
        return self._factors.solve(columns)[self._unknowns]


def _matmul_along_axis(matrix: Array, X: Array, axis: int) -> Array:
    before, after = X.shape[:axis], X.shape[axis + 1 :]
    product = matrix @ X.reshape(math.prod(before), X.shape[axis], -1)
    return product.reshape(*before, len(matrix), *after)


def _apply_along_axis(operator: Callable[[Array], Array], X: Array, axis: int) -> Array:
    moved = np.moveaxis(X, axis, 0)
    result = operator(moved.reshape(len(moved), -1))
    return np.moveaxis(result.reshape(len(result), *moved.shape[1:]), 0, axis)
