"""Coordinates of a set of frames in one orthonormal basis of all their columns.

The frames whose columns lie in a subspace form a totally geodesic submanifold. So
distances, means and interpolants can be computed from the coordinates, which are frames
with few rows, and then lifted to ``n`` rows.

One Gram matrix gives coordinates ``K`` with ``Z = Q K``. If the frames are nearly linearly
dependent, ``Q`` is orthonormal only in its dominant directions. That suffices for results
that weight each direction in proportion to the frames. The only exceptions are geodesics to
a frame near the cut locus. They use an explicit basis, which requires a copy of the data.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._core.matrices import Array, adjoint, diagonal, identity, polar_factor
from .._tall_arrays import products
from .._tall_arrays.columns import FrameColumns, Stack
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import Mass, NotPositiveDefiniteError
from . import basis
from .frames import OffManifoldError, compute_step_grams
from .polar import orthonormalize

#: The Gram matrix of this many real columns takes 0.5 GB, and minutes to diagonalize.
MAX_GRAM_COLUMNS = 8192
#: For in-memory frames with more columns, the Gram matrix takes more time than it saves.
_MAX_IN_MEMORY_COLUMNS = 1024
#: For frames with fewer entries, call overhead exceeds the cost of processing the rows.
_MIN_FRAME_ENTRIES = 4096
#: The corresponding threshold for the total number of entries in all frames.
_MIN_TOTAL_ENTRIES = 2**15
#: With a smaller eigenvalue, one pass can leave an error of 1e-13 in a small distance.
_MIN_ONE_PASS_EIGENVALUE = 1e-5
#: Lower bound on the norm by which a column is divided, which bounds the coefficients.
_MIN_COLUMN_SCALE = 1e-8
#: Frames with ``‖W − U‖₂`` below this are far from each other's cut locus.
_MAX_SAFE_CHORD = 1.5
#: With scaled coefficients up to this value, a lifted frame is orthonormal to 1e-13.
_MAX_LIFT_COEFFICIENT = 10.0


class Lift(NamedTuple):
    """The maps from coordinates to arrays with ``n`` rows."""

    #: The linear map ``y ↦ Q y``.
    vectors: Callable[[Array], Array]
    #: The same map for frames, whose results are orthonormal to machine precision.
    frames: Callable[[Array], Array]


#: The lift for frames that are not compressed.
IDENTITY_LIFT = Lift(np.asarray, np.asarray)


class AccuracyLevel(Enum):
    """The quantity to compute from the coordinates, which sets their required accuracy."""

    #: Products ``Uᴴ W`` of the frames, to an absolute accuracy.
    OVERLAPS = auto()
    #: Principal angles, including arbitrarily small ones.
    ANGLES = auto()
    #: Principal angles, distances of frames, and geodesics between subspaces.
    DISTANCES = auto()
    #: Geodesics between any two of the frames.
    GEODESICS = auto()
    #: Geodesics from each frame to the next.
    CURVE = auto()
    #: Derivatives of the geodesics from the first frame, to an absolute accuracy.
    DERIVATIVES = auto()
    #: Singular values of the concatenated frames, including arbitrarily small ones.
    BASIS = auto()


#: These levels need no relative accuracy in small distances between arbitrary frames.
_ONE_PASS_LEVELS = AccuracyLevel.OVERLAPS, AccuracyLevel.CURVE, AccuracyLevel.DERIVATIVES
#: Minimum ratio of rows to columns at which compression is faster. The ratio is lower for
#: computations that would otherwise read the frames many times.
_MIN_ROWS_PER_COLUMN = {
    AccuracyLevel.OVERLAPS: 16,
    AccuracyLevel.ANGLES: 32,
    AccuracyLevel.DISTANCES: 4,
    AccuracyLevel.GEODESICS: 8,
    AccuracyLevel.CURVE: 4,
}


def should_compress(
    frame_count: int, shape: Sequence[int], level: AccuracyLevel, *, multipass: bool = False
) -> bool:
    """Return whether it is faster to compress ``frame_count`` in-memory frames.

    Pass ``multipass=True`` if the computation reads each frame dozens of times, and
    processes all ``k`` factors of a product manifold together.
    """
    n, p = shape[-2:]
    entry_count = 2 * math.prod(shape) if multipass else n * p
    if entry_count < _MIN_FRAME_ENTRIES or frame_count * entry_count < _MIN_TOTAL_ENTRIES:
        return False
    max_columns = min(n // _MIN_ROWS_PER_COLUMN[level], _MAX_IN_MEMORY_COLUMNS)
    return frame_count > 1 and frame_count * p <= max_columns


def compress_frames(
    frames: Stack, vectors: Stack, mass: Mass | None, level: AccuracyLevel
) -> tuple[Array, Lift]:
    """Return the coordinates of ``[*frames, *vectors]``, and their ``Lift`` to n rows.

    Each item has shape ``(n, p)`` or ``(k, n, p)``. ``vectors`` must have the scale of the
    differences between ``frames``. The lift accepts any stack of coordinate matrices.
    """
    column_count = (len(frames) + len(vectors)) * frames[0].shape[-1]
    if column_count > MAX_GRAM_COLUMNS and is_dask_array(frames[0]):
        raise ValueError(
            f"The Dask arrays have {column_count} columns in total, but an out-of-core "
            f"computation supports at most {MAX_GRAM_COLUMNS}. Pass fewer frames per call, "
            "or call compute() on them if they fit in memory."
        )
    if frames[0].ndim == 3:
        return _compress_factors(frames, vectors, mass, level)
    frames, vectors = (
        X[:, None] if isinstance(X, np.ndarray) else [Y[None] for Y in X]
        for X in (frames, vectors)
    )
    coordinates, lift = _compress_factors(frames, vectors, mass, level)

    def wrap_single_factor(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda Y: function(Y[..., None, :, :])[..., 0, :, :]

    return coordinates[:, 0], Lift(*map(wrap_single_factor, lift))


def _compress_factors(
    frames: Stack, vectors: Stack, mass: Mass | None, level: AccuracyLevel
) -> tuple[Array, Lift]:
    """Compress items of shape ``(k, n, p)``, with one basis for each of the k factors."""
    columns = FrameColumns(frames, vectors, mass, chained=level is AccuracyLevel.CURVE)
    _, n, p = frames[0].shape
    if len(frames) == 1 or (len(frames) + len(vectors)) * p > n:
        return _compress_explicitly(columns)
    with np.errstate(invalid="ignore", over="ignore"):
        gram = columns.gram()
    if not np.isfinite(gram).all():
        raise OffManifoldError

    norms = np.sqrt(np.abs(diagonal(gram)))
    scale = np.maximum(norms, _MIN_COLUMN_SCALE)
    K, T, min_eigenvalue = _factorize_gram(gram / (scale[:, None] * scale[:, :, None]))
    K = K * (scale * (norms > 0))[:, None]
    factors = [T / scale[:, :, None]]
    if min_eigenvalue < basis.INDEFINITE_THRESHOLD:
        raise NotPositiveDefiniteError

    is_ill_conditioned = min_eigenvalue < basis.MIN_ONE_PASS_RCOND
    if is_ill_conditioned and not _is_far_from_cut_locus(columns, K, level):
        return _compress_explicitly(columns)
    if min_eigenvalue < _MIN_ONE_PASS_EIGENVALUE and level not in _ONE_PASS_LEVELS:
        refinement, T, _ = _factorize_gram(columns.gram(factors[0]))
        K = refinement @ K
        factors = [T, *factors]
    lift = _ImplicitLift(columns, factors, scale[:, :, None])
    return _split_coordinates(columns, K), Lift(lift.lift_vectors, lift.lift_frames)


class _ImplicitLift(NamedTuple):
    """The map ``y ↦ Z T₁ T₂ y``. Forming ``T₁ T₂`` would lose the accuracy of pass 2."""

    columns: FrameColumns
    factors: list[Array]
    scale: Array

    def _compute_coefficients(self, coordinates: Array) -> Array:
        for T in self.factors:
            coordinates = T @ coordinates
        return coordinates

    def lift_vectors(self, coordinates: Array) -> Array:
        return self.columns.matmat(self._compute_coefficients(coordinates))

    def lift_frames(self, coordinates: Array) -> Array:
        coefficients = self._compute_coefficients(coordinates)
        frames = self.columns.matmat(coefficients)
        if np.abs(self.scale * coefficients).max(initial=0) <= _MAX_LIFT_COEFFICIENT:
            return frames
        # Extrapolation gives the minor directions far larger weights than the samples do.
        return orthonormalize(frames, self.columns.mass, polar_factor)


def _factorize_gram(gram: Array) -> tuple[Array, Array, float]:
    """Return ``K`` with ``gram = Kᴴ K``, its inverse, and the smallest eigenvalue."""
    eigenvalues, R = basis.eigh_descending(gram)
    singular_values = np.sqrt(np.maximum(eigenvalues, basis.EIGENVALUE_NOISE))[:, None]
    return adjoint(R * singular_values), R / singular_values, float(eigenvalues.min())


def _split_coordinates(columns: FrameColumns, K: Array) -> Array:
    item_count = len(columns.frames) + len(columns.vectors)
    blocks = K.reshape(*K.shape[:2], item_count, -1).transpose(2, 0, 1, 3).copy()
    columns.undo_differences(blocks)
    return blocks


def _is_far_from_cut_locus(columns: FrameColumns, K: Array, level: AccuracyLevel) -> bool:
    """Return whether the geodesics that ``level`` requires are far from the cut locus."""
    frames = _split_coordinates(columns, K)[: len(columns.frames)]
    if level is AccuracyLevel.CURVE:
        chords = np.diff(frames, axis=0)
    elif level is AccuracyLevel.GEODESICS:
        chords = 2 * (frames - frames.mean(axis=0))
    elif level is AccuracyLevel.DERIVATIVES:
        chords = frames - frames[0]
    else:
        return True
    return bool(np.linalg.eigvalsh(adjoint(chords) @ chords).max() <= _MAX_SAFE_CHORD**2)


def _compress_explicitly(columns: FrameColumns) -> tuple[Array, Lift]:
    """Return coordinates in a basis whose columns are all orthonormal to full precision."""
    U, *steps = columns.compute_blocks()
    frame_count = len(columns.frames)
    if frame_count == 1:  # A zero step adds normal directions to a single frame.
        steps.insert(0, 0 * U)
    step = compute_step_grams(U, products.concatenate_columns(*steps), columns.mass)
    if not np.isfinite(step.XX).all():
        raise OffManifoldError
    step_basis, N = basis.compute_normal_basis(step)

    blocks = np.split(np.concatenate([step.UX, N], axis=1), len(steps), axis=2)
    if frame_count > 1:  # Add a block for frame 0. A single frame reuses the zero step's.
        blocks.insert(0, np.zeros_like(blocks[0]))
    coordinates = np.stack(blocks)
    p = U.shape[-1]
    overlap = identity(p) if step.U is U else products.gram(step.U, U, columns.mass)
    coordinates[0, :, :p] = overlap
    columns.undo_differences(coordinates)
    return coordinates, Lift(step_basis.lift, step_basis.lift)
