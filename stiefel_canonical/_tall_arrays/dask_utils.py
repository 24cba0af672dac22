"""Dask utilities. They look Dask up in ``sys.modules``, and never import it."""

import mmap
import sys
import uuid
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._core.matrices import Array


def is_dask_array(X: object) -> bool:
    """Return whether ``X`` is a Dask array."""
    if type(X) is np.ndarray:
        return False
    return isinstance(X, getattr(sys.modules.get("dask.array"), "Array", ()))


def get_dask_module() -> Any:
    """Return the module ``dask.array``, which is loaded if any Dask array exists."""
    return sys.modules["dask.array"]


def compute_arrays(arrays: Sequence[Array]) -> list[Array]:
    """Compute the small lazy ``arrays`` in one pass over their input."""
    return list(sys.modules["dask"].compute(*arrays))


def make_row_indices(X: Any) -> Array:
    """Return ``arange(n)`` for the ``n`` rows of ``X``, with its row chunks if lazy."""
    if is_dask_array(X):
        return get_dask_module().arange(X.shape[-2], chunks=X.chunks[-2:-1])
    return np.arange(X.shape[-2])


def copy_chunking(X: Any, template: Any) -> Array:
    """Rechunk ``X`` like ``template``, if that is a Dask array. Their shapes are equal."""
    return X.rechunk(template.chunks) if is_dask_array(template) else X


def unify_row_chunks(*arrays: Any) -> tuple[Array, ...]:
    """Give all ``arrays`` the first Dask array's row chunks, and one column chunk."""
    dask_arrays = [X for X in arrays if is_dask_array(X)]
    if not dask_arrays:
        return arrays
    chunks = dask_arrays[0].chunks[-2]
    return tuple(
        X.rechunk({-2: chunks, -1: -1}) if is_dask_array(X) else _to_dask_array(X, chunks)
        for X in arrays
    )


def _to_dask_array(X: Array, row_chunks: tuple[int, ...]) -> Array:
    """Wrap views of ``X``. Dask's ``from_array`` would load and copy a memory map."""
    if not _is_memory_mapped(X):
        X = X.copy()  # A lazy result must not change if the caller overwrites X.
    name = f"rows-{uuid.uuid4().hex}"
    batch_index = (0,) * (X.ndim - 2)
    views = {
        (name, *batch_index, i, 0): X[..., start:stop, :]
        for i, (start, stop) in enumerate(pairwise(accumulate(row_chunks, initial=0)))
    }
    chunks = (*((size,) for size in X.shape[:-2]), row_chunks, X.shape[-1:])
    return get_dask_module().Array(views, name, chunks, dtype=X.dtype)


def _is_memory_mapped(X: object) -> bool:
    while isinstance(X, np.ndarray):
        X = X.base
    return isinstance(X, mmap.mmap)
