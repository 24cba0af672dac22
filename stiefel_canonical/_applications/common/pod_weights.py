"""POD bases ``V`` with their singular values ``s``, as matrices ``V diag(s)`` of norm 1."""

import numpy as np

from ..._core.matrices import TINY, Array, diagonal, identity, normalize_gram
from ..._geometry import frames
from ..._tall_arrays import products
from ..._validation import checks
from ..._validation.arrays import Argument
from ..._validation.manifold_spec import ManifoldSpec

#: Minimum weight of a column, relative to the largest. The span of the weighted basis is
#: then accurate to ten digits.
MIN_WEIGHT = 1e-6
#: Normalized weight below which a mode may be discontinuous without a warning.
STRONG_MODE_WEIGHT = 0.03


def compute_column_weights(singular_values: Array, min_weight: float = MIN_WEIGHT) -> Array:
    """Return weights of norm 1, each at least ``min_weight`` times the largest."""
    largest = singular_values.max(axis=-1, keepdims=True)
    weights = np.maximum(singular_values / largest, min_weight)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def compute_column_norms(gram: Array, singular_values: Array) -> tuple[Array, Array]:
    """Return the column norms of ``V diag(s)`` and of ``V``, from ``gram = Vᴴ V``.

    If the columns with ``s > 0`` are orthogonal in all samples, they are treated as unit
    vectors. So the caller may already have multiplied them by ``s``.
    """
    absent = singular_values == 0
    lengths = np.sqrt(diagonal(gram).real)
    is_ignored = absent[..., None] | absent[..., None, :]
    cosines = np.where(is_ignored, identity(gram.shape[-1]), normalize_gram(gram))
    are_orthogonal = frames.is_frame_gram(cosines).all()
    return singular_values * (1 if are_orthogonal else lengths), lengths


def compute_singular_vectors(
    space: ManifoldSpec, points: Argument, singular_values: Array | None
) -> tuple[Argument, Array]:
    """Return the left singular vectors of each ``V diag(s)``, and their weights.

    If ``singular_values`` is ``None``, ``points`` contains the products ``V diag(s)``.
    """
    if singular_values is not None:
        points = fill_absent_columns(space, points, singular_values == 0)
    points, _ = space.prepare_sets(points, None)
    gram = frames.compute_item_grams(points.values, space.mass)
    checks.compute_finite_gram(points.name, points.values, space.mass, gram)
    if singular_values is not None and frames.is_identity_gram(gram).all():
        return points, compute_column_weights(singular_values)
    points = points.to_stacked()
    U = checks.validate_bases(points, space.mass)
    S = space.gram(U, points.values)
    if singular_values is not None:
        norms, lengths = compute_column_norms(gram, singular_values)
        S = S * (norms / lengths)[..., None, :]
    left, values, _ = np.linalg.svd(S)
    vectors = products.multiply_add(U, left)
    return points.with_values(vectors), compute_column_weights(values)


def fill_absent_columns(space: ManifoldSpec, points: Argument, absent: Array) -> Argument:
    """Replace the ``absent`` columns (singular value 0) by directions of other samples.

    This preserves linear constraints that all samples satisfy, such as boundary conditions.
    The directions depend only on the spans, and vary as smoothly as the spans do.
    """
    if not absent.any():
        return points
    (X,) = space.prepare_arrays(points.to_stacked().values)
    X = np.where(absent[..., None, :], 0, X)
    p = X.shape[-1]
    gram = checks.compute_finite_gram(points.name, X, space.mass)
    gram = gram + identity(p) * absent[..., None]
    lengths = np.sqrt(diagonal(gram).real)[..., None] + TINY
    inverse = np.linalg.pinv(normalize_gram(gram), hermitian=True)

    def project_onto_span(Z: Array) -> Array:
        return products.multiply_add(X, inverse @ (space.gram(X, Z) / lengths) / lengths)

    directions = project_onto_span(products.make_pseudorandom_like(X)).sum(axis=0)
    # The j-th absent column of each sample is filled with the j-th direction.
    ordinals = np.where(absent, absent.cumsum(axis=-1), 0)
    selection = np.arange(1, p + 1)[:, None] == ordinals[..., None, :]
    fill = products.multiply_add(directions, 1.0 * selection)
    fill = fill - project_onto_span(fill)
    return points.with_values(X + fill)


def exceeds_min_weight(squares: Array) -> Array:
    """Return a mask of the ascending squared weights ``squares`` above ``MIN_WEIGHT``."""
    return squares > (1.01 * MIN_WEIGHT) ** 2 * squares[..., -1:]


def compute_projection_errors(space: ManifoldSpec, U: Array, Y: Array) -> Array:
    """Return the relative errors of projecting weighted bases ``Y`` on the frames ``U``.

    Columns whose weight was clipped to ``MIN_WEIGHT`` are ignored.
    """
    squares, R = np.linalg.eigh(space.gram(Y, Y))
    Y = Y @ (R * exceeds_min_weight(squares)[..., None, :])
    residuals = Y - U @ space.gram(U, Y)
    errors = np.abs(diagonal(space.gram(residuals, residuals))).sum(axis=-1)
    return np.sqrt(errors.reshape(len(Y), -1).mean(axis=1))
