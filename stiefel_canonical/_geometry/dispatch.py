"""Dispatch to the optional compiled extension.

The extension handles the common, well-conditioned cases. It marks all other items with NaN
and returns their count. Those fall back to the NumPy code, which therefore raises every
error.
"""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from .._core.geodesic_search import GeodesicSolution, find_shortest_geodesic
from .._core.iteration import Iterates, LogOptions
from .._core.matrices import Array, inner
from .._tall_arrays.batches import BATCH_ENTRIES, BatchFunction, map_batches
from .._tall_arrays.mass import Mass

#: The extension module, or ``None`` if its import raised ``import_error``.
extension: Any = None
import_error: Exception | None = None
try:
    extension = import_module(".._compiled.extension", __package__)
except Exception as error:  # Not built, or built against an incompatible SciPy.
    import_error = error

#: Above this ``p``, or this value of ``n (p + 3)² itemsize``, NumPy's call overhead is
#: negligible, and its products are as fast.
_MAX_COMPILED_COLUMNS = 32
_MAX_COMPILED_WORK = 4_500_000
#: Above this ``p``, NumPy transports a stack as fast.
_MAX_TRANSPORT_COLUMNS = 12
#: Above this ``U.size``, NumPy computes a metric, a projection or a retraction as fast.
_MAX_SMALL_ENTRIES = 1024


def can_use_extension(U: Array, X: Array, mass: Mass | None) -> bool:
    """Return whether the extension supports ``U``, ``X`` and ``mass``, with all n rows."""
    if extension is None or mass is not None or type(U) is not np.ndarray:
        return False
    n, p = U.shape[-2:]
    work = n * (p + 3) ** 2 * U.itemsize
    return p <= _MAX_COMPILED_COLUMNS and work <= _MAX_COMPILED_WORK


def map_pairs(
    routine: Literal["logarithm", "subspace_logarithm", "exponential"],
    fallback: BatchFunction,
    U: Array,
    X: Array,
    mass: Mass | None,
    *,
    tangent: bool = False,
    lengths_only: bool = False,
) -> list[Array]:
    """Return a length and, unless ``lengths_only``, a matrix for each pair of two stacks.

    ``fallback`` is the NumPy equivalent of the compiled ``routine``. ``tangent`` is True if
    ``X`` contains tangent vectors rather than frames.
    """
    if not can_use_extension(U, X, mass):
        return map_batches(fallback, U, X, mass, tangent=tangent)
    shape = U.shape if U.ndim == X.ndim == 2 else _get_single_call_shape(U, X)
    if shape is None:
        compute_batch = partial(map_pairs, routine, fallback, lengths_only=lengths_only)
        return map_batches(compute_batch, U, X, mass, tangent=tangent)

    lengths = np.empty(shape[:-2])
    matrices = None if lengths_only else np.empty(shape, U.dtype)
    fallback_count = getattr(extension, routine)(lengths, U, X, matrices)
    results = [lengths] if matrices is None else [lengths, matrices]
    if not fallback_count:
        return results
    if fallback_count == lengths.size:
        return map_batches(fallback, U, X, None)
    is_pending = np.isnan(lengths)
    U, X = (Y[is_pending] if Y.shape == shape else Y.reshape(shape[-2:]) for Y in (U, X))
    for result, part in zip(results, map_batches(fallback, U, X, None), strict=True):
        result[is_pending] = part
    return results


def _get_single_call_shape(U: Array, X: Array) -> tuple[int, ...] | None:
    """Return the broadcast shape if one extension call can process both stacks, else None.

    ``U`` and ``X`` must have the same shape, or one must be a single matrix.
    """
    small, large = (U, X) if U.ndim <= X.ndim else (X, U)
    shape = large.shape
    is_supported = small.ndim == 2 or small.shape == shape
    if not is_supported and small.ndim == large.ndim == 3 and 1 in (len(U), len(X)):
        is_supported = True
        shape = (len(U) * len(X), *shape[1:])
    count = math.prod(shape[:-2])
    fits_in_batch = count == 1 or 0 < count * shape[-2] * shape[-1] <= BATCH_ENTRIES
    return shape if is_supported and fits_in_batch else None


def inner_product(fallback: Callable[..., Array], U: Array, X: Array, Y: Array) -> Array:
    """Return the inner product at ``U``: compiled for small 2-D input, else by fallback."""
    if extension is not None and U.size <= _MAX_SMALL_ENTRIES:
        value: Array = np.empty(())
        if not extension.inner_product(value, U, X, Y):
            return value[()]
    return fallback(U, X, Y)


def try_extension(routine: str, U: Array, X: Array, dtype: DTypeLike) -> Array | None:
    """Return the result of ``routine`` for two small matrices, or None to fall back."""
    if extension is None or U.size > _MAX_SMALL_ENTRIES:
        return None
    result = np.empty(U.shape, dtype)
    return None if getattr(extension, routine)(None, U, X, result) else result


def transport(
    fallback: Callable[..., Array], U: Array, D: Array, X: Array, mass: Mass | None
) -> Array:
    """Return the parallel transport of ``X`` along ``D``: compiled, else by fallback."""
    shape = D.shape
    if U.shape == X.shape == shape:
        points, inputs = U, X
    elif np.broadcast_shapes(U.shape, X.shape, shape) == shape:
        points, inputs = (Y if Y.ndim == 2 else np.broadcast_to(Y, shape) for Y in (U, X))
    else:  # NumPy reuses most of its work for many vectors along one direction.
        return fallback(U, D, X, mass)
    if can_use_extension(U, X, mass) and shape[-1] <= _MAX_TRANSPORT_COLUMNS:
        vectors = np.empty(shape, U.dtype)
        if not extension.transport(np.empty(shape[:-2]), points, D, inputs, vectors):
            return vectors
    return fallback(U, D, X, mass)


def solve_geodesics(M: Array, N: Array, options: LogOptions) -> GeodesicSolution:
    """Return ``find_shortest_geodesic(M, N, options)``, with the first start compiled.

    ``M`` and ``N`` are coordinates, so this applies for any row count and mass matrix.
    """
    count, q, p = N.shape
    first_start = options._replace(starts=1)
    max_columns = extension.get_max_columns(M.dtype.kind == "c") if extension else 0
    if p > max_columns or first_start != LogOptions():
        return find_shortest_geodesic(M, N, options)
    V, L = np.zeros((2, count, p + q, p + q), M.dtype)
    V[:, :p, :p], V[:, p:, :p] = M, N
    angles = np.empty(count)
    table = np.full((count, extension.MAX_RESIDUAL_COUNT), np.nan)
    fallback_count = extension.solve_geodesics(angles, V, L, table[:, None], p)

    # Each row of the table contains the residuals of one pair, padded with NaN.
    needs_fallback = np.isnan(angles)
    table[needs_fallback] = np.nan
    filled = ~np.isnan(table)
    residuals = np.fmin.reduce(table, axis=1)
    iterates = Iterates(V, L, angles, 0.5 * inner(L, L), residuals, residuals.copy())
    history = [(np.nonzero(filled)[0], table[filled])]
    if fallback_count:
        indices = np.flatnonzero(needs_fallback)
        fallback = find_shortest_geodesic(M[indices], N[indices], first_start)
        iterates.put(indices, fallback.iterates)
        history += [(indices[active], values) for active, values in fallback.history]
    solution = GeodesicSolution(iterates, p, history)
    if options.starts == 1:
        return solution
    return find_shortest_geodesic(M, N, options, solution)
