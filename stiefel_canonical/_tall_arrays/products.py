"""Products over the ``n`` rows of a frame.

A *tall* array has shape ``(..., n, columns)``, and is a NumPy array or a lazy Dask
array chunked along its rows. Its Gram products are small NumPy arrays. Its linear
combinations are tall arrays, which are lazy if the input is.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._core.matrices import Array
from . import dask_utils
from .batches import make_batch_slices
from .dask_utils import compute_arrays, is_dask_array
from .mass import Mass
from .row_blocks import MIN_BLOCK_ROWS, adjoint_matmul, make_row_slices


def gram(X: Array, Y: Array, mass: Mass | None = None) -> Array:
    """Return ``Xᴴ E Y``."""
    # Calling grams() would add 10% to the run time of a small gradient.
    XY = adjoint_matmul(X, Y) if mass is None else mass.compute_grams([(X, Y)])[0]
    return compute_arrays([XY])[0] if is_dask_array(XY) else XY


def grams(*pairs: tuple[Array, Array], mass: Mass | None = None) -> Sequence[Array]:
    """Return ``Xᴴ E Y`` for each pair ``(X, Y)``, in one pass over Dask arrays."""
    if mass is None:
        products = [adjoint_matmul(X, Y) for X, Y in pairs]
    else:
        products = mass.compute_grams(pairs)
    for XY in products:  # any() would measurably slow down a small inner product.
        if is_dask_array(XY):
            return compute_arrays(products)
    return products


def apply_mass(X: Array, mass: Mass | None) -> Array:
    """Return ``E X``."""
    return X if mass is None else mass.matmat(X)


def multiply_add(
    X: Array, G: Array, Y: Array | None = None, H: Array | None = None
) -> Array:
    """Return ``X G`` or ``X G + Y H``, without a temporary the size of a frame."""
    if Y is None or H is None:
        return _matmul(X, G)
    n = X.shape[-2]
    column_count = G.shape[-1]
    if n <= MIN_BLOCK_ROWS or is_dask_array(X) or is_dask_array(Y):
        return _matmul(X, G) + _matmul(Y, H)
    batch_shape = np.broadcast_shapes(*(Z.shape[:-2] for Z in (X, G, Y, H)))
    result = np.empty((*batch_shape, n, column_count), np.result_type(X, G, Y, H))
    for rows in make_row_slices(n, column_count):
        np.matmul(X[..., rows, :], G, out=result[..., rows, :])
        result[..., rows, :] += Y[..., rows, :] @ H
    return result


def multiply_in_place(X: Array, T: Array) -> None:
    """Replace ``X`` by ``X T``, one row block at a time."""
    for rows in make_row_slices(X.shape[-2], 8 * X.shape[-1]):
        X[..., rows, :] = X[..., rows, :] @ T


def transform_in_place(frames: Array, T: Array) -> None:
    """Replace each ``frames[i]`` by ``frames[i] T[i]``, one batch at a time."""
    # Transposed, since internal copies of frames are in column-major order.
    columns, T = frames.mT, T.mT
    for batch in make_batch_slices(len(frames), frames[0].size):
        columns[batch] = T[batch] @ columns[batch]


def _matmul(X: Array, G: Array) -> Array:
    if is_dask_array(X) and math.prod(G.shape[:-2]) > math.prod(X.shape[:-2]):
        # Use one chunk per result, or a chunk of many results could exceed the memory.
        chunks = (1,) * (G.ndim - 2) + G.shape[-2:]
        G = dask_utils.get_dask_module().from_array(G, chunks)
    return X @ G


def extract_leading_rows(arrays: Sequence[Array], count: int, mass: Mass | None) -> Array:
    """Return the first ``count`` rows of ``E X`` for ``X`` in ``arrays``, concatenated."""
    blocks = (
        X[..., :count, :] if mass is None else mass.matmat_leading_rows(X, count)
        for X in arrays
    )
    leading = concatenate_columns(*blocks)
    return np.array(compute_arrays([leading])[0] if is_dask_array(leading) else leading)


def make_pseudorandom_like(X: Array) -> Array:
    """Return a deterministic pseudorandom ``n × p`` matrix, which is lazy if ``X`` is."""
    # A function of the row index gives the same values for any chunking.
    multipliers = np.sqrt(np.pi + np.arange(X.shape[-1]))
    fractions = (dask_utils.make_row_indices(X)[:, None] + 1) * multipliers % 1
    return 1000 * fractions**2 % 1 - 0.5


def add_to_leading_rows(X: Array, addend: Array) -> Array:
    """Return a copy of ``X`` with ``addend`` added to its leading rows."""
    row_count = addend.shape[-2]
    blocks = [X[..., :row_count, :] + addend, X[..., row_count:, :]]
    return dask_utils.copy_chunking(np.concatenate(blocks, axis=-2), X)


def concatenate_columns(*arrays: Array) -> Array:
    """Concatenate ``arrays`` along the last axis, broadcasting their batch axes."""
    batch_shape = np.broadcast_shapes(*(X.shape[:-2] for X in arrays))
    blocks = [np.broadcast_to(X, batch_shape + X.shape[-2:]) for X in arrays]
    return dask_utils.unify_row_chunks(np.concatenate(blocks, axis=-1))[0]


def compute_pair_grams(
    frames: Array, first: Array, second: Array, mass: Mass | None
) -> Array:
    """Return ``frames[first]ᴴ E frames[second]``, without copying large frames."""
    if is_dask_array(frames) or not len(first):
        return gram(frames[first], frames[second], mass)
    batches = make_batch_slices(len(first), frames[0].size)
    if len(batches) == len(first):  # Integer indices give views; index arrays would copy.
        pairs = zip(first, second, strict=True)
        return np.stack([gram(frames[i], frames[j], mass) for i, j in pairs])
    blocks = [gram(frames[first[s]], frames[second[s]], mass) for s in batches]
    return np.concatenate(blocks)
