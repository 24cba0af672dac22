"""Validation of the values of frames and tangent vectors.

The geometry detects invalid values in Gram matrices that it computes anyway. Only then do
these slower checks run, to identify the argument and the index.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._core import matrices
from .._core.matrices import EPS, Array, adjoint, diagonal, frobenius_norm, identity, sym
from .._geometry import frames
from .._geometry.frames import OffManifoldError
from .._geometry.polar import compute_equilibrated_polar, compute_polar_and_svdvals
from .._tall_arrays import products
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import Mass
from .arrays import FLOAT32_EPS, Argument, find_first_index, format_item_name
from .manifold_spec import ManifoldSpec

#: Below this ratio of singular values, rounding error determines a polar factor's column.
_RANK_DEFICIENCY_RTOL = 1e-14
#: If normalized columns have a singular value below this, their span is accurate to fewer
#: than five digits.
_DEPENDENCE_TOLERANCE = 1e-11
#: If the Gram matrix of unit columns has no eigenvalue below this, they are independent.
_MIN_INDEPENDENT_EIGENVALUE = 1e-10
#: Underflow leaves a smaller squared norm with fewer than eight digits.
_MIN_SQUARED_COLUMN_NORM = 1e-315
#: Error per column of a float32 matrix product, in multiples of machine epsilon.
_FLOAT32_MATMUL_ULPS = 4
#: An initial point with a Gram defect below the first value counts as a frame. Above the
#: second, the metric can be degenerate, so that an optimizer's step lengths are arbitrary.
_MIN_INITIAL_DEFECT, _MAX_INITIAL_DEFECT = 1e-5, 0.5
#: An optimizer has stalled once its step is shorter than this fraction of the Gram defect.
#: Pymanopt's backtracking ends at a step of 3e-8, and Newton's steps exceed the defect.
_MIN_RELATIVE_STEP = 0.1
#: The gradient of a stalled optimizer has a relative normal part above this many defects.
_MAX_NORMAL_PER_DEFECT = 3
#: The square of the default ``min_gradient_norm`` of Pymanopt's optimizers.
_MIN_SQUARED_GRADIENT_NORM = 1e-12
#: Up to this Gram defect, rounding is the likely cause, as with two printed decimals.
_MAX_PRINTED_DEFECT = 0.1
_INITIAL_POINT_ERROR = (
    "The point's columns are not orthonormal, which can stall an optimizer. Replace it, as "
    "in initial_point=manifold.nearest_point(start), also after a change of the mass."
)
_TANGENT_HINT = "Remove that part with projection, at nearest_point of a rounded frame."


def compute_unchecked_grams(
    *pairs: tuple[Array, Array], mass: Mass | None
) -> Sequence[Array]:
    """Return ``Xᴴ E Y`` for each of ``pairs``, suppressing NaN and overflow warnings."""
    with np.errstate(invalid="ignore", over="ignore"):
        return products.grams(*pairs, mass=mass)


def compute_finite_gram(
    name: str, X: Array, mass: Mass | None, gram: Array | None = None
) -> Array:
    """Return ``Xᴴ E X``, or ``gram`` if it is precomputed. Raise if it is not finite."""
    if gram is None:
        (gram,) = compute_unchecked_grams((X, X), mass=mass)
    is_invalid = ~np.isfinite(np.abs(gram).max(axis=(-2, -1)))
    if is_invalid.any():
        hint = " If it has masked entries, fill or remove them." if is_dask_array(X) else ""
        raise ValueError(
            f"{format_item_name(name, is_invalid)} contains NaN or infinity, or entries "
            f"too large to square. Check its computation, or rescale it.{hint}"
        )
    return gram


def validate_frames(point: Argument, mass: Mass | None) -> Array:
    """Return ``point`` reorthonormalized, or raise if it is not nearly orthonormal."""
    name, U = point.name, point.values
    gram = compute_finite_gram(name, U, mass)
    is_invalid = ~frames.is_frame_gram(gram)
    if not is_invalid.any():
        return frames.reorthonormalize_frame(U, gram, strict=False)
    gram = gram[find_first_index(is_invalid)]
    defect = np.abs(gram - identity(len(gram))).max()
    limit = f"{frames.MAX_DEFECT:.2g} is allowed"
    if defect <= frames.MAX_DEFECT:
        limit = f"the Frobenius norm of the difference exceeds {frames.MAX_TOTAL_DEFECT}"
    rounding_hint = ""
    if defect <= _MAX_PRINTED_DEFECT:
        rounding_hint = " If they were rounded, keep more digits or apply nearest_point."
    modes_hint = ""
    if len(gram) > 1 and not frames.is_frame_gram(matrices.normalize_gram(gram)):
        modes_hint = (
            " If they are modes that are not orthogonal and must not be mixed, treat each "
            "as a separate point: normalize them, pass "
            "np.swapaxes(modes, -1, -2)[..., None], and use "
            "ComplexCanonicalStiefel(n, 1, k=p) or CanonicalStiefel(n, 1, k=p)."
        )
    raise ValueError(
        f"The columns of {format_item_name(name, is_invalid)} are not orthonormal: their "
        f"Gram matrix differs from the identity by {defect:.3g}, and {limit}."
        f"{rounding_hint} If they are orthonormal in a mass or overlap matrix, pass that "
        "as mass= to the manifold and to align. If only their spans matter, use "
        f"subspace=True.{modes_hint} Otherwise orthonormalize them, which changes the "
        "columns, with the manifold's nearest_point, or inside a cost with "
        "differentiable(manifold).nearest_point."
    )


def check_squared_norm(space: ManifoldSpec, U: Array, value: Array) -> None:
    """Raise if an optimizer would stop at this squared gradient norm, off the manifold."""
    is_terminal = not (value.ndim or value >= _MIN_SQUARED_GRADIENT_NORM)
    if is_terminal and not _measure_defect(space, U) <= frames.MAX_DEFECT:
        raise ValueError(_INITIAL_POINT_ERROR)


def validate_iterate(space: ManifoldSpec, U: Array, step: Array | None = None) -> Array:
    """Return the frame nearest to ``U``. Raise if ``step`` shows a stalled optimizer.

    An optimizer shortens ``step`` indefinitely if no frame costs less than ``U`` does.
    """
    if not (defect := _measure_defect(space, U)):
        return U
    length = 0 if step is None else space.compute_max_norms(step[None])[0]
    is_valid_step = length == 0 or _MIN_RELATIVE_STEP * defect <= length < np.inf
    if not (defect <= _MAX_INITIAL_DEFECT and is_valid_step):
        raise ValueError(_INITIAL_POINT_ERROR)
    return compute_polar_and_svdvals(U, space.mass)[0]


def check_rejected_step(space: ManifoldSpec, U: Array, gradient: Array) -> None:
    """Raise if the cost depends on a defect of ``U``, so ``gradient`` is not tangent.

    Rounding ``U`` gives any tangent vector a relative normal part as large as the defect.
    """
    if (frame := validate_iterate(space, U)) is not U:
        normal = np.abs(sym(space.gram(frame, gradient))).max()
        rtol = _MAX_NORMAL_PER_DEFECT * min(_measure_defect(space, U), frames.MAX_DEFECT)
        if normal > rtol * space.compute_max_norms(gradient[None])[0]:
            raise ValueError(_INITIAL_POINT_ERROR)


def _measure_defect(space: ManifoldSpec, U: Array) -> float:
    """Return the largest entry of ``|Uᴴ E U − I|``, or 0 if an optimizer tolerates it.

    The fast path accepts ``U`` in O(np) if ``Uᴴ E (U v) = v`` for one probe vector ``v``.
    """
    if type(U) is not np.ndarray:
        return 0
    v = _make_probe_vector(U.shape[-1])
    EUv = products.apply_mass(U @ v, space.mass)
    if np.abs(adjoint(EUv) @ U - v.T).max(initial=0) <= _MIN_INITIAL_DEFECT:
        return 0
    (gram,) = compute_unchecked_grams((U, U), mass=space.mass)
    defect = float(np.abs(gram - identity(len(v))).max())
    noise = min(space.estimate_gram_error(U), frames.MAX_DEFECT)
    return 0 if defect <= max(_MIN_INITIAL_DEFECT, noise) else defect


@lru_cache(maxsize=8)
def _make_probe_vector(size: int) -> Array:
    """Return a seeded pseudorandom ``(size, 1)`` array with magnitudes of at least 1."""
    entries = matrices.make_seeded_random(size, 1)
    return entries + np.sign(entries)


def has_dependent_columns(gram: Array, eps: float) -> Array:
    """Return a mask, True where the columns are dependent at the low precision ``eps``.

    ``gram`` is in double precision, so it resolves that threshold. Normalizing it makes the
    test independent of the column norms.
    """
    if eps <= EPS:
        return np.zeros(gram.shape[:-2], bool)
    # Half-precision products are accumulated in float32 and rounded once.
    noise = max(eps / 2, _FLOAT32_MATMUL_ULPS * FLOAT32_EPS)
    return np.linalg.eigvalsh(matrices.normalize_gram(gram))[..., 0] < noise**2


def needs_rank_check(gram: Array, eps: float) -> bool:
    """Return whether ``gram`` is too ill-conditioned to prove full column rank."""
    smallest = float(np.linalg.eigvalsh(matrices.normalize_gram(gram)).min())
    return smallest < max(_MIN_INDEPENDENT_EIGENVALUE, eps)


def validate_bases(point: Argument, mass: Mass | None) -> Array:
    """Return the polar factors of ``point``. Raise if its columns are dependent."""
    name, Y, eps = point.name, point.values, point.eps
    gram = compute_finite_gram(name, Y, mass)
    if frames.is_frame_gram(gram).all():
        return frames.reorthonormalize_frame(Y, gram, strict=False)
    squares = np.abs(diagonal(gram))
    is_tiny = squares < _MIN_SQUARED_COLUMN_NORM
    if is_tiny.any() and (is_tiny := is_tiny & np.asarray(Y.any(axis=-2))).any():
        item_name = format_item_name(name, is_tiny.any(axis=-1))
        raise ValueError(f"{item_name} has a column too small to square. Rescale it.")
    frame, sigma = compute_equilibrated_polar(Y, np.sqrt(squares), mass)
    is_dependent = has_dependent_columns(gram, eps)
    is_dependent = is_dependent | (sigma[..., -1] < _DEPENDENCE_TOLERANCE)
    if not is_dependent.any():
        return frame
    cause = (
        f"within the precision of their dtype, so they span fewer than {Y.shape[-1]} "
        "dimensions. Keep fewer columns, or replace the dependent ones"
    )
    if not gram[find_first_index(is_dependent)].any():
        cause = "since it is zero. Remove it"
    item_name = format_item_name(name, is_dependent)
    raise ValueError(f"The columns of {item_name} are linearly dependent, {cause}.")


def compute_unique_polar_factor(matrix: Argument, mass: Mass | None) -> Array:
    """Return the polar factor of ``matrix``, unscaled. Raise if it is not unique."""
    name, Y = matrix.name, matrix.values
    try:
        frame, sigma = compute_polar_and_svdvals(Y, mass)
    except OffManifoldError:
        compute_finite_gram(name, Y, mass)
        raise
    is_deficient = sigma[..., -1] <= _RANK_DEFICIENCY_RTOL * sigma[..., 0]
    if is_deficient.any():
        raise ValueError(
            f"{format_item_name(name, is_deficient)} is rank deficient, so its nearest "
            "frame is not unique. Remove or replace its dependent columns."
        )
    return frame


def check_horizontal(name: str, U: Array, X: Array, mass: Mass | None) -> None:
    """Raise unless ``X`` is finite and orthogonal to the columns of the frames ``U``."""
    XX = compute_finite_gram(name, X, mass)
    UX = products.gram(U, X, mass)
    norms = np.sqrt(np.abs(diagonal(XX).sum(axis=-1)))
    is_invalid = frobenius_norm(UX) > frames.TANGENT_RTOL * norms + frames.TANGENT_ATOL
    if is_invalid.any():
        raise ValueError(
            f"{format_item_name(name, is_invalid)} is not horizontal: part of it lies in "
            "the span of the point, and only rotates the basis. Pass the result of log "
            "with subspace=True. Or, with U = nearest_point(point), use "
            "X - U @ (U.conj().T @ X), or X - U @ (U.conj().T @ (mass @ X)) with a mass "
            "matrix."
        )


def check_tangent(
    name: str, U: Array, X: Array, mass: Mass | None, hint: str = _TANGENT_HINT
) -> None:
    """Raise unless ``X`` is finite and tangent at the frames ``U``."""
    XX = compute_finite_gram(name, X, mass)
    UX = products.gram(U, X, mass)
    is_invalid = ~frames.is_tangent(UX, XX)
    if is_invalid.any():
        index = find_first_index(is_invalid)
        norms = np.sqrt(np.abs(diagonal(XX).sum(axis=-1)))
        norms = np.broadcast_to(norms, is_invalid.shape)
        fraction = frobenius_norm(sym(UX[index])) / norms[index]
        raise ValueError(
            f"{format_item_name(name, is_invalid)} is not tangent at its point: "
            f"{fraction:.0%} of its length is normal. {hint}"
        )
