"""Cache-sized row blocks, and the product ``Xᴴ Y`` of two tall arrays."""

from .._core.matrices import Array, adjoint
from .dask_utils import is_dask_array

#: A block of this many entries fits in the cache.
_BLOCK_ENTRIES = 2**17
#: BLAS is inefficient on blocks with fewer rows.
MIN_BLOCK_ROWS = 2048


def make_row_slices(n: int, column_count: int) -> list[slice]:
    """Return slices that split ``n`` rows into blocks that fit in the cache."""
    length = max(_BLOCK_ENTRIES // max(column_count, 1), MIN_BLOCK_ROWS)
    return [slice(start, min(start + length, n)) for start in range(0, n, length)]


def adjoint_matmul(X: Array, Y: Array) -> Array:
    """Return ``Xᴴ Y``, lazily for Dask arrays, without a conjugated copy of all of X."""
    if X.dtype.kind != "c" or X.shape[-2] <= MIN_BLOCK_ROWS or is_dask_array(X):
        return adjoint(X) @ Y
    terms = (adjoint(X[..., s, :]) @ Y[..., s, :] for s in make_row_slices(*X.shape[-2:]))
    return sum(terms, start=next(terms))
