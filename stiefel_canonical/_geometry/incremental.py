"""An orthonormal basis that is extended to span successive blocks of columns.

This is the incremental form of HAPOD (Himpe, Leibner and Rave, 2018), without intermediate
truncation. A block of ``b`` columns costs ``O(n b (r + b))`` for a basis of rank ``r``.
"""

import numpy as np

from .._core.matrices import Array
from .._tall_arrays.mass import Mass, NotPositiveDefiniteError
from .._tall_arrays.products import gram
from .._tall_arrays.row_blocks import make_row_slices
from .basis import INDEFINITE_THRESHOLD

#: A Gram matrix resolves eigenvalues above this fraction of its largest eigenvalue.
_GRAM_RESOLUTION = 1e-12
#: A unit vector whose projection residual has a smaller squared norm is rounding error.
_MIN_SQUARED_RESIDUAL = 0.25


class IncrementalBasis:
    """A basis whose ``columns`` are in column-major order, and never modified in place."""

    def __init__(self, n: int, dtype: type, mass: Mass | None) -> None:
        self.columns: Array = np.empty((n, 0), dtype)
        self.mass = mass

    @property
    def rank(self) -> int:
        """The number of columns."""
        return self.columns.shape[1]

    def extend(self, block: Array, p: int, tolerance: float) -> Array:
        """Extend until each ``p`` columns of ``block`` have a residual ≤ ``tolerance``.

        Return the squared residual norms. The column-major ``block`` is overwritten.
        """
        while True:
            self._project_out(block)
            columns = block.T[..., None]
            squares = np.abs(gram(columns, columns, self.mass))
            squared_norms = squares.reshape(-1, p).sum(axis=1)
            if squared_norms.max() <= tolerance**2:
                return squared_norms
            eigenvalues, R = np.linalg.eigh(gram(block, block, self.mass))
            if eigenvalues[0] < INDEFINITE_THRESHOLD * abs(eigenvalues[-1]):
                raise NotPositiveDefiniteError
            threshold = max(tolerance**2 / p, _GRAM_RESOLUTION * eigenvalues[-1])
            leading = eigenvalues >= min(threshold, eigenvalues[-1])
            T = R[:, leading] / eigenvalues[leading] ** 0.5
            directions = _matmul_column_major(block, T)
            if self._append_columns(directions) == block.shape[1]:
                return 0 * squared_norms

    def _project_out(self, X: Array) -> None:
        coefficients = gram(self.columns, X, self.mass)
        for rows in make_row_slices(*X.shape):
            X[rows] -= _matmul_column_major(self.columns[rows], coefficients)

    def _append_columns(self, directions: Array) -> int:
        """Append nearly orthonormal ``directions``. Return the number of new columns."""
        self._project_out(directions)
        eigenvalues, R = np.linalg.eigh(gram(directions, directions, self.mass))
        is_new = eigenvalues > _MIN_SQUARED_RESIDUAL
        T = R[:, is_new] / eigenvalues[is_new] ** 0.5
        n, rank = self.columns.shape
        rows = np.empty((rank + T.shape[1], n), self.columns.dtype)
        rows[:rank] = self.columns.T
        np.matmul(T.T, directions.T, out=rows[rank:])
        self.columns = rows.T
        return T.shape[1]


def _matmul_column_major(X: Array, T: Array) -> Array:
    """Return ``X T`` in column-major order."""
    return (T.T @ X.T).T
