"""``common_basis``: one orthonormal basis for many frames, and their coordinates in it."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.matrices import TINY, Array, adjoint, diagonal, identity, make_seeded_random
from .._geometry import frames
from .._geometry.coordinates import MAX_GRAM_COLUMNS, AccuracyLevel
from .._geometry.incremental import IncrementalBasis
from .._geometry.retractions import compute_q_factor
from .._manifold.geometries import GrassmannGeometry
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import cholesky
from .._validation import checks
from .._validation.arrays import Argument
from .._validation.infer_space import validate_basis_inputs
from .._validation.manifold_spec import ManifoldSpec
from .._validation.options import check_stopping_criteria
from .._validation.singular_values import validate_singular_values
from .._validation.xarray_dims import transpose_like
from .common import pod_weights
from .common.pod_weights import MIN_WEIGHT
from .common.reduction import reduce_set

#: Components of a frame below this norm are rounding errors of its coordinates.
_COORDINATE_NOISE = 1e-13
#: Bounds on the residual as a fraction of the total error. Within them, the rank and the
#: modes match those of a single SVD.
_MIN_RESIDUAL_FRACTION, _MAX_RESIDUAL_FRACTION = 0.01, 0.1
#: Columns per batch, enough for fast products, and the maximum fraction of frames in it.
_BATCH_COLUMNS, _MAX_BATCH_FRACTION = 128, 1 / 8


def common_basis(
    points: ArrayLike | Iterable[ArrayLike],
    *,
    mass: Any = None,
    singular_values: ArrayLike | Iterable[ArrayLike] | None = None,
    tolerance: float | None = None,
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return one orthonormal basis for all the frames, and their coordinates in it.

    Project operators on the basis once. Then interpolate, average and differentiate the
    coordinates, which have ``r`` rows instead of ``n``, and no mass. The basis contains the
    left singular vectors of the concatenated ``points[i] * singular_values[i]``, each
    scaled to norm 1. So its leading columns are the global POD basis of equally weighted
    samples, regardless of their amplitudes.

    Args:
        points: ``N`` frames, as a sequence or an array ``(N, n, p)`` or ``(N, k, n, p)``.
            Real or complex. Any other basis of full rank represents its polar factor, or
            its product with ``singular_values`` if those are given. If the columns of all
            samples are orthogonal, their lengths are ignored.
        mass: The weights or the matrix ``E`` for which ``Xᴴ E X = I``.
        singular_values: One row of ``p`` values for each frame, as for ``interpolate``. By
            default all columns have equal weights. Unless ``tolerance`` exceeds 1e-6, each
            weight is at least 1e-6 of its frame's largest, which can increase the rank.
        tolerance: Bound on the relative error of projecting each weighted frame on the
            basis, down to 1e-10. ``r`` is the smallest rank that meets it or one more, and
            at least ``p``. The time is then O(N n p r), unless the noise exceeds
            ``tolerance / 100``. By default only rounding errors are truncated.

    Returns:
        ``basis`` of shape ``(n, r)``, which is lazy for Dask arrays, and the frames
        ``coordinates`` of shape ``(..., r, p)``, with ``points ≈ basis @ coordinates``. For
        weighted bases that are not orthonormal only the spans agree: their columns are
        orthonormalized in order of decreasing weight.

    Raises:
        ValueError: If columns are linearly dependent or not finite, an option is invalid,
            or the rank exceeds 8,192. Without ``tolerance``, and for Dask arrays, that
            limit applies to the smaller of ``n`` and the total column count.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import common_basis
        >>> points = [np.eye(1000, 2), np.eye(1000, 2, -1)]
        >>> basis, coordinates = common_basis(points)
        >>> basis.shape, np.allclose(basis @ coordinates, points)
        ((1000, 3), True)
    """
    check_stopping_criteria(tolerance, None)
    space, argument, batch_shape = validate_basis_inputs(points, mass)
    n, p = space.shape
    count = math.prod(batch_shape)
    if is_dask_array(argument.values) or tolerance is None:
        _check_size(n, count * p)
    values = None
    if singular_values is not None:
        singular_values = transpose_like(points, singular_values)
        values = validate_singular_values(singular_values, (*batch_shape, p)).reshape(-1, p)
    solve = _solve_with_dask if is_dask_array(argument.values) else _solve_in_memory
    budget = _ErrorBudget.from_tolerance(tolerance, argument.eps)
    basis, coordinates = solve(space, argument, values, budget)
    return basis, coordinates.reshape(*batch_shape, -1, p)


class _ErrorBudget(NamedTuple):
    """Error bounds for each weighted frame: residual² + truncation² ≤ total².

    The incremental basis leaves the residual, and the SVD truncates within the rest.
    """

    total: float
    #: Bound on the residual: the input's ``eps``, clipped to fractions of ``total``.
    residual: float
    #: Minimum weight of a column, relative to the largest in its frame.
    min_weight: float
    #: Whether ``total`` is the rounding error, since no tolerance was given. All columns
    #: then have equal weights in the error, so that low-weight ones remain accurate.
    is_lossless: bool

    @classmethod
    def from_tolerance(cls, tolerance: float | None, eps: float) -> Self:
        total = max(_COORDINATE_NOISE, tolerance or eps)
        residual = max(eps, _MIN_RESIDUAL_FRACTION * total)
        residual = min(residual, _MAX_RESIDUAL_FRACTION * total)
        # Columns below MIN_WEIGHT may be noise, which a larger tolerance can ignore.
        min_weight = 0 if (tolerance or 0) > MIN_WEIGHT else MIN_WEIGHT
        return cls(total, residual, min_weight, is_lossless=tolerance is None)


class _BatchedBases(NamedTuple):
    """In-memory bases that are converted to the working dtype one batch at a time."""

    space: ManifoldSpec
    points: Argument
    #: Boolean mask of the columns with a zero singular value, whose entries are ignored.
    absent: Array

    def iter_batches(self) -> Iterator[tuple[slice, Array]]:
        count, p = self.absent.shape
        batch_size = max(int(min(_BATCH_COLUMNS / p, _MAX_BATCH_FRACTION * count)), 1)
        for start in range(0, count, batch_size):
            batch = slice(start, start + batch_size)
            (X,) = self.space.prepare_arrays(np.asarray(self.points.values[batch]))
            absent = self.absent[batch, None]
            yield batch, np.where(absent, 0, X) if absent.any() else X

    def iter_column_blocks(self, T: Array) -> Iterator[Array]:
        """Yield the concatenated ``points[i] T[i]`` in new column-major blocks."""
        for batch, X in self.iter_batches():
            rows = T[batch].mT @ X.mT
            yield rows.reshape(-1, X.shape[1]).T

    def compute_grams(self) -> Array:
        """Return the Gram matrices, with identity entries for the absent columns."""
        mass = self.space.mass
        parts = [frames.compute_item_grams(X, mass) for _, X in self.iter_batches()]
        grams = np.concatenate(parts)
        checks.compute_finite_gram(self.points.name, self.points.values, mass, grams)
        return grams + identity(grams.shape[-1]) * self.absent[:, None]

    def compute_coordinates(self, Q: Array, T: Array) -> Array:
        """Return ``Qᴴ E points[i] T[i]``, with shape ``(N, r, p)``."""
        columns = np.hstack([self.space.gram(Q, X) for X in self.iter_column_blocks(T)])
        return columns.reshape(-1, *self.absent.shape).swapaxes(0, 1)


def _solve_in_memory(
    space: ManifoldSpec, points: Argument, values: Array | None, budget: _ErrorBudget
) -> tuple[Array, Array]:
    """Return the basis and coordinates for ``points`` with singular values ``values``."""
    # Each of the first three steps reads the points once.
    bases, T, weights = _normalize_bases(space, points, values, budget.min_weight)
    p = space.shape[-1]
    error_weights = ~bases.absent / math.sqrt(p) if budget.is_lossless else weights
    scales = error_weights[:, None]
    Q, squared_residuals = _build_incremental_basis(bases, T * scales, budget.residual)
    coordinates = bases.compute_coordinates(Q, T)

    max_squared_errors = budget.total**2 - squared_residuals
    modes = _compute_leading_modes(coordinates * scales, max_squared_errors)
    if budget.is_lossless and values is not None:
        modes = _rotate_to_pod_modes(modes, coordinates, weights)
    return Q @ modes, _orthonormalize_by_weight(adjoint(modes) @ coordinates, weights)


def _normalize_bases(
    space: ManifoldSpec, points: Argument, values: Array | None, min_weight: float
) -> tuple[_BatchedBases, Array, Array]:
    """Return validated bases, factors ``T`` that normalize their columns, and weights."""
    p = space.shape[-1]
    absent = np.zeros((len(points.values), p), bool) if values is None else values == 0
    bases = _BatchedBases(space, points, absent)
    grams = bases.compute_grams()
    if values is None:
        T = np.broadcast_to(identity(p), grams.shape)
        if not frames.is_frame_gram(grams).all():
            (X,) = space.prepare_arrays(points.to_stacked().values)
            polar = checks.validate_bases(points.with_values(X), space.mass)
            bases = bases._replace(points=points.with_values(polar))
        elif (correction := frames.compute_orthonormalizer(grams)) is not None:
            T = correction
        return bases, T, np.full(absent.shape, p**-0.5)

    if checks.needs_rank_check(grams, points.eps):
        filled = pod_weights.fill_absent_columns(space, points, values == 0).to_stacked()
        filled, _ = space.prepare_sets(filled, None)
        checks.validate_bases(filled, space.mass)
    norms, lengths = pod_weights.compute_column_norms(grams, values)
    weights = pod_weights.compute_column_weights(norms, min_weight)
    return bases, identity(p) / lengths[:, None], weights * ~absent


def _build_incremental_basis(
    bases: _BatchedBases, T: Array, max_residual: float
) -> tuple[Array, Array]:
    """Return an orthonormal basis for all ``points[i] T[i]``, and the squared residuals."""
    space = bases.space
    n, p = space.shape
    basis = IncrementalBasis(n, space.dtype, space.mass)
    squared_residuals = []
    for block in bases.iter_column_blocks(T):
        squared_residuals.append(basis.extend(block, p, max_residual))
        if basis.rank > MAX_GRAM_COLUMNS:
            raise ValueError(
                f"The basis needs more than {MAX_GRAM_COLUMNS} columns for a residual of "
                f"{max_residual:.2g}, a fraction of tolerance. Pass a larger tolerance."
            )
    # Orthonormal coordinates need p rows, even if the weighted columns have a lower rank.
    if basis.rank < p:
        _, first_batch = next(bases.iter_batches())
        _add_columns(basis, space, first_batch[0])
    if basis.rank < p:
        _add_columns(basis, space, make_seeded_random(n, p))
    return basis.columns, np.concatenate(squared_residuals)


def _add_columns(basis: IncrementalBasis, space: ManifoldSpec, X: Array) -> None:
    X = X / (np.sqrt(np.abs(diagonal(space.gram(X, X)))) + TINY)
    basis.extend(np.array(X, space.dtype, order="F"), X.shape[1], _COORDINATE_NOISE)


def _solve_with_dask(
    space: ManifoldSpec, points: Argument, values: Array | None, budget: _ErrorBudget
) -> tuple[Array, Array]:
    """Compress ``points`` to in-memory coordinates, solve there, and lift the basis."""
    if values is not None:
        points = pod_weights.fill_absent_columns(space, points, values == 0)
    reduction = reduce_set(GrassmannGeometry(space), points, AccuracyLevel.BASIS)
    X = reduction.frames
    if values is not None and reduction.factors is not None:
        X = X @ reduction.factors
    reduced = points.with_values(X)
    modes, coordinates = _solve_in_memory(reduction.geometry.space, reduced, values, budget)
    basis = reduction.lift.vectors(modes)
    # The lift can reduce the accuracy of low-weight columns, so reorthonormalize them.
    gram = space.gram(basis, basis)
    if frames.is_identity_gram(gram):
        return basis, coordinates
    R = cholesky(gram)
    weights = np.ones(X.shape[::2]) if values is None else values
    return basis @ np.linalg.inv(R), _orthonormalize_by_weight(R @ coordinates, weights)


def _check_size(row_count: int, column_count: int) -> None:
    if min(row_count, column_count) > MAX_GRAM_COLUMNS:
        raise ValueError(
            f"points must have at most {MAX_GRAM_COLUMNS} rows or total columns if it is a "
            f"Dask array or tolerance is None, got {row_count} rows and {column_count} "
            "columns. Pass a tolerance, and compute() any Dask arrays."
        )


def _compute_left_vectors(Y: Array) -> Array:
    """Return the left singular vectors of the horizontally concatenated ``Y[i]``."""
    columns = Y.mT.reshape(-1, Y.shape[1])
    return np.linalg.svd(columns, full_matrices=False).Vh.T


def _compute_leading_modes(Y: Array, max_squared_errors: Array) -> Array:
    """Return the fewest POD modes, at least ``p``, that meet each ``Y[i]``'s bound."""
    modes = _compute_left_vectors(Y)
    energies = (np.abs(adjoint(modes) @ Y) ** 2).sum(axis=-1)
    is_needed = (energies[:, ::-1].cumsum(axis=1) > max_squared_errors[:, None]).any(axis=0)
    return modes[:, : max(np.count_nonzero(is_needed), Y.shape[-1])]


def _rotate_to_pod_modes(modes: Array, coordinates: Array, weights: Array) -> Array:
    """Return the POD modes of the weighted ``coordinates`` within the span of ``modes``."""
    return modes @ _compute_left_vectors(adjoint(modes) @ coordinates * weights[:, None])


def _orthonormalize_by_weight(coordinates: Array, weights: Array) -> Array:
    """Orthonormalize by decreasing ``weights``, as truncation may zero the last columns."""
    order = np.argsort(-weights, kind="stable")[:, None]
    Q = compute_q_factor(np.take_along_axis(coordinates, order, axis=-1))
    return np.take_along_axis(Q, np.argsort(order), axis=-1)
