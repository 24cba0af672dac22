"""Batch processing of long stacks of tall arrays, which bounds the working memory."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core.matrices import Array
from .dask_utils import is_dask_array, unify_row_chunks
from .mass import Mass

#: Maximum entries of one array in a batch. The logarithm allocates dozens of such arrays.
BATCH_ENTRIES = 2**17

#: Takes two flat stacks of ``b`` matrices and a mass, and returns arrays of length ``b``.
#: A stack of length 1 is broadcast to length ``b``.
type BatchFunction = Callable[[Array, Array, Mass | None], Sequence[Array]]


def make_batch_slices(count: int, item_size: int) -> list[slice]:
    """Return slices that split ``count`` items of ``item_size`` entries into batches."""
    length = max(BATCH_ENTRIES // item_size, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def map_batches(
    function: BatchFunction, U: Array, X: Array, mass: Mass | None, *, tangent: bool = False
) -> list[Array]:
    """Apply ``function`` to broadcast ``U`` and ``X``, and restore the batch axes.

    A Dask stack is a single batch, so that it is read in one pass. Pass ``tangent=True`` if
    ``X`` contains tangent vectors instead of frames.
    """
    if U.ndim == X.ndim == 2:
        return [result[0] for result in function(U[None], X[None], mass)]
    batch_shape = np.broadcast_shapes(U.shape[:-2], X.shape[:-2])
    count = math.prod(batch_shape)
    n, p = U.shape[-2:]
    batches = make_batch_slices(count, max(n * p, min(n, 2 * p) ** 2))

    def process_batch(batch: slice) -> Sequence[Array]:
        U_batch, X_batch = (_take_batch(Y, batch_shape, batch) for Y in (U, X))
        return function(U_batch, X_batch, mass)

    if count == 0:  # A dummy pair determines the shapes and dtypes of the results.
        frame = np.eye(n, p, dtype=U.dtype)[None]
        results = [Y[:0] for Y in function(frame, 0 * frame if tangent else frame, None)]
    elif len(batches) == 1 or is_dask_array(U):
        results = list(process_batch(slice(0, count)))
    else:
        results = []
        for batch in batches:
            outputs = process_batch(batch)
            if not results:
                results = [np.empty((count, *Y.shape[1:]), Y.dtype) for Y in outputs]
            for result, output in zip(results, outputs, strict=True):
                result[batch] = output
    return [result.reshape(batch_shape + result.shape[1:]) for result in results]


def _take_batch(X: Array, batch_shape: tuple[int, ...], batch: slice) -> Array:
    """Return ``batch`` of the flattened broadcast ``X``, copying only those items."""
    if math.prod(X.shape[:-2]) == 1:
        return X[(0,) * (X.ndim - 2)][None]
    if X.shape[:-2] == batch_shape and len(batch_shape) == 1:
        return X[batch]
    X = np.broadcast_to(X, batch_shape + X.shape[-2:])
    if is_dask_array(X):
        stack = np.stack([X[index] for index in np.ndindex(batch_shape)])
        return unify_row_chunks(stack)[0]
    return X[np.unravel_index(np.arange(batch.start, batch.stop), batch_shape)]
