"""Elementary operations on the last two axes of real or complex arrays."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtri, zpotrf, ztrtri

#: A NumPy array. Arrays with ``n`` rows may also be Dask arrays, which are used only
#: through the same interface; ``_tall_arrays/dask_utils.py`` contains the exceptions.
type Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
#: Added to a divisor that may be zero. Its square is still a normal number.
TINY = 1e-150
#: SciPy's LAPACK has a tenth of the overhead of NumPy's. Above this size it starts its
#: own threads, which compete with NumPy's and can triple the time of a loop.
_MAX_SERIAL_SIZE = 32
#: Upper bound on ``Σ (λ + 1/λ − 2)`` over the eigenvalues of a Gram matrix. It implies
#: ``1/22 < λ < 22``. The orthonormality defect of Cholesky QR is ``eps λ_max / λ_min``.
MAX_CHOLESKY_SPREAD = 20.0


def adjoint(X: Array) -> Array:
    """Return ``Xᴴ``, as a view if ``X`` is real."""
    return (X.conj() if X.dtype.kind == "c" else X).swapaxes(-1, -2)


def sym(X: Array) -> Array:
    """Return the Hermitian part of ``X``."""
    return 0.5 * (X + adjoint(X))


def skew(X: Array) -> Array:
    """Return the skew-Hermitian part of ``X``."""
    return 0.5 * (X - adjoint(X))


def diagonal(X: Array) -> Array:
    """Return a read-only view of the diagonal of ``X``."""
    return X.diagonal(0, -2, -1)


def inner(X: Array, Y: Array) -> Array:
    """Return ``Re tr(Xᴴ Y)``."""
    if X.dtype.kind == "c":
        X = X.conj()
    product = np.einsum("...ij,...ij->...", X, Y)
    return product.real


def frobenius_norm(X: Array) -> Array:
    """Return the Frobenius norm of each matrix in ``X``."""
    return np.sqrt(inner(X, X))


def normalize_gram(gram: Array) -> Array:
    """Return ``gram`` rescaled to the Gram matrix of the normalized columns."""
    norms = np.sqrt(np.abs(diagonal(gram))) + TINY
    return gram / norms[..., None] / norms[..., None, :]


def scale_stack(factors: Array, stack: Array) -> Array:
    """Return the stack of ``factors[i] * stack[i]``, for ``i`` over the leading axes."""
    return factors.reshape(factors.shape + (1,) * (stack.ndim - factors.ndim)) * stack


def linear_combination(factors: Array, stack: Array) -> Array:
    """Return ``Σ factors[i] stack[i]``, with less overhead than ``np.tensordot``."""
    return factors.dot(stack.reshape(len(stack), -1)).reshape(stack.shape[1:])


def flatten_stack(X: Array) -> Array:
    """Return ``X`` reshaped to a single leading axis."""
    return X.reshape(-1, *X.shape[-2:])


@lru_cache(maxsize=8)
def identity(size: int) -> Array:
    """Return a shared, read-only identity matrix."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def polar_factor(X: Array) -> Array:
    """Return the matrix with orthonormal columns that is nearest to ``X``."""
    left, _, right = np.linalg.svd(X, full_matrices=False)
    return left @ right


def compute_inverse_sqrt(H: Array) -> Array:
    """Return ``H^(-1/2)`` for Hermitian positive definite ``H``."""
    defect = H - identity(H.shape[-1])
    if (frobenius_norm(defect) ** 3 <= EPS).all():  # Three terms of the series are exact.
        return approximate_inverse_sqrt(H) + 0.375 * defect @ defect
    values, vectors = np.linalg.eigh(H)
    return (vectors / np.sqrt(values)[..., None, :]) @ adjoint(vectors)


def compute_inverse_cholesky(H: Array) -> Array:
    """Return the upper triangular ``R⁻¹`` for 2-D ``H = Rᴴ R``, or NaN on failure."""
    if len(H) <= _MAX_SERIAL_SIZE:
        factorize, invert = (zpotrf, ztrtri) if H.dtype.kind == "c" else (dpotrf, dtrtri)
        R, info = factorize(H)
        return np.full_like(H, np.nan) if info else invert(R)[0]
    half = len(H) // 2
    inverse = np.zeros_like(H)
    inverse[:half, :half] = upper = compute_inverse_cholesky(H[:half, :half])
    coupling = adjoint(upper) @ H[:half, half:]
    schur_complement = H[half:, half:] - adjoint(coupling) @ coupling
    inverse[half:, half:] = lower = compute_inverse_cholesky(schur_complement)
    inverse[:half, half:] = -upper @ coupling @ lower
    return inverse


def approximate_inverse_sqrt(gram: Array) -> Array:
    """Return ``gram^(-1/2)`` to first order, which is one Newton–Schulz step."""
    return 1.5 * identity(gram.shape[-1]) - 0.5 * gram


def make_seeded_random(*shape: int, seed: int = 0) -> Array:
    """Return a seeded standard normal array of ``shape``, to break ties reproducibly."""
    return np.random.default_rng(seed).standard_normal(shape)


def make_seeded_skew(size: int, dtype: np.dtype[Any], seed: int = 0) -> Array:
    """Return a seeded pseudorandom skew-Hermitian matrix of shape ``(size, size)``."""
    real, imaginary = make_seeded_random(2, size, size, seed=seed)
    return skew(real + 1j * imaginary if dtype.kind == "c" else real)


def build_generator(A: Array, B: Array) -> Array:
    """Return ``[[A, −Bᴴ], [B, 0]]``."""
    q, p = B.shape[-2:]
    L = np.zeros((*B.shape[:-2], p + q, p + q), np.result_type(A, B))
    L[..., :p, :p] = A
    L[..., p:, :p] = B
    L[..., :p, p:] = -adjoint(B)
    return L
