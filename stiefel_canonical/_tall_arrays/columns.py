"""The concatenated columns of a set of frames, as an implicit tall matrix ``Z``.

``Z`` contains the first frame, then the other frames as differences, then any vectors.
The Gram matrix of differences keeps its relative accuracy when frames are close.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.matrices import Array, adjoint
from . import products
from .dask_utils import is_dask_array
from .mass import DiagonalMass, Mass
from .row_blocks import make_row_slices

#: A linear combination amplifies the rounding error of the frames by its coefficients. Up
#: to this value it is applied directly to the frames, which avoids forming the differences.
_MAX_DIRECT_COEFFICIENT = 30.0

#: Arrays of one shape, as a sequence or stacked along the first axis.
type Stack = Sequence[Array] | Array


class FrameColumns(NamedTuple):
    """Frames and vectors, each of shape ``(k, n, p)``.

    Frame ``i`` is represented by its difference from ``i − 1`` if ``chained``, else from 0.
    """

    frames: Stack
    vectors: Stack
    mass: Mass | None
    chained: bool

    def compute_blocks(self) -> list[Array]:
        """Return ``Z`` as one tall array for each frame and vector."""
        steps = (self.frames[i] - self.frames[j] for i, j in self._get_difference_pairs())
        return [self.frames[0], *steps, *self.vectors]

    def gram(self, T: Array | None = None) -> Array:
        """Return the Gram matrix of ``Z``, or of ``Z T``."""
        if is_dask_array(self.frames[0]) or not isinstance(self.mass, DiagonalMass | None):
            Z = products.concatenate_columns(*self.compute_blocks())
            Z = Z if T is None else products.multiply_add(Z, T)
            return products.gram(Z, Z, self.mass)
        sqrt_weights = None if self.mass is None else np.sqrt(self.mass.diagonal_column)
        total = np.zeros(())
        for rows, Z in self._iter_row_blocks():
            if sqrt_weights is not None:
                Z *= sqrt_weights[rows]
            Z = Z if T is None else Z @ T
            total = total + adjoint(Z) @ Z
        return total

    def matmat(self, G: Array) -> Array:
        """Return ``Z G`` for coefficients of shape ``(..., k, columns, p)``."""
        first = self.frames[0]
        if is_dask_array(first):
            Z = products.concatenate_columns(*self.compute_blocks())
            return products.multiply_add(Z, G)
        k, n, p = first.shape
        blocks = self._iter_row_blocks()
        if not len(self.vectors) and np.abs(G).max(initial=0) <= _MAX_DIRECT_COEFFICIENT:
            blocks = _iter_concatenated_rows(self.frames)
            G = G.copy()
            for i, j in self._get_difference_pairs():
                G[..., j * p : (j + 1) * p, :] -= G[..., i * p : (i + 1) * p, :]

        *batch_shape, _, row_count, column_count = G.shape
        count = math.prod(batch_shape)
        result = np.empty((count, k, n, column_count), np.result_type(first, G))
        G = np.moveaxis(G.reshape(count, k, row_count, column_count), 0, -2)
        batch_size = row_count // p
        for rows, Z in blocks:
            if count == 1:
                np.matmul(Z, G[:, :, 0], out=result[0, :, rows])
                continue
            # Compute batch_size results per matmul, so that product is no larger than Z.
            for start in range(0, count, batch_size):
                batch = slice(start, start + batch_size)
                product = Z @ G[:, :, batch].reshape(k, row_count, -1)
                unstacked = product.reshape(*Z.shape[:2], -1, column_count)
                result[batch, :, rows] = np.moveaxis(unstacked, -2, 0)
        return result.reshape(*batch_shape, k, n, column_count)

    def undo_differences(self, blocks: Array) -> None:
        """Convert ``blocks`` from coordinates of differences to frames, in place."""
        for i, j in self._get_difference_pairs():
            blocks[i] += blocks[j]

    def _get_difference_pairs(self) -> list[tuple[int, int]]:
        return [(i, i - 1 if self.chained else 0) for i in range(1, len(self.frames))]

    def _iter_row_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the row blocks of ``Z`` in column-major order, reusing one buffer."""
        items = [*self.frames, *self.vectors]
        k, n, p = items[0].shape
        row_slices = make_row_slices(n, len(items) * p)
        buffer = np.empty(k * len(items) * p * row_slices[0].stop, items[0].dtype)
        for rows in row_slices:
            shape = k, len(items), p, rows.stop - rows.start
            block = buffer[: math.prod(shape)].reshape(shape)
            for i, item in enumerate(items):
                block[:, i] = item[:, rows].mT
            for i, j in reversed(self._get_difference_pairs()):
                block[:, i] -= block[:, j]
            yield rows, block.reshape(k, -1, shape[-1]).mT


def _iter_concatenated_rows(frames: Stack) -> Iterator[tuple[slice, Array]]:
    """Yield row blocks of the concatenated ``frames``, as views if they are packed."""
    k, n, p = frames[0].shape
    for rows in make_row_slices(n, len(frames) * p):
        if isinstance(frames, np.ndarray):
            block = frames[:, :, rows]
        else:
            block = np.stack([X[:, rows] for X in frames])
        yield rows, block.transpose(1, 0, 3, 2).reshape(k, len(frames) * p, -1).mT


def make_packed_copy(frames: Stack, order: Array) -> Array:
    """Copy ``frames[order]``, so that consecutive frames form one matrix for BLAS."""
    *factor_shape, n, p = frames[0].shape
    copy = np.empty((*factor_shape, len(order), p, n), frames[0].dtype)
    copy = np.moveaxis(copy, -3, 0).mT
    row_slices = make_row_slices(n, 4 * p)  # Transposing is fast only within the cache.
    for target, i in zip(copy, order, strict=True):
        for rows in row_slices:
            target[..., rows, :] = frames[i][..., rows, :]
    return copy
