"""Coordinates for a step: ``X = U (Uᴴ X) + Q N``, with ``[U, Q]`` orthonormal.

``Q`` has ``q = min(X.shape[-1], n − p)`` columns. It is stored implicitly as
``(Z − U C) T`` with ``Z = X``, so that no tall matrix is factorized. ``T`` comes from the
eigenvectors of a Gram matrix, as in the SVQB method of Stathopoulos and Wu (2002).

A column of ``Q`` that represents a fraction ``s`` of ``X`` has an error of ``eps / s²``.
That is negligible if results weight the column in proportion to ``s``. Otherwise, as after
a sign flip, further passes make ``Q`` orthonormal to machine precision.
"""

from typing import NamedTuple

import numpy as np

from .._core.matrices import TINY, Array, adjoint, diagonal, identity, make_seeded_random
from .._tall_arrays import products
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import Mass, NotPositiveDefiniteError, cholesky
from .frames import StepGrams

#: Eigenvalues of a Gram matrix, relative to its largest entry, are clipped from below at
#: this value, which is the size of their rounding error.
EIGENVALUE_NOISE = 1e-15
#: If all relative eigenvalues exceed this value, one pass gives an orthonormal ``Q``.
MIN_ONE_PASS_RCOND = 1e-2
#: After clipping at ``EIGENVALUE_NOISE``, a smaller eigenvalue represents < 1e-14 of ``X``.
_NEGLIGIBLE_EIGENVALUE = 1e-13
#: Each pass gains seven digits, so two suffice; the third is a safety margin.
_MAX_PASSES = 3
#: Rounding errors cannot make a squared norm this negative, at condition numbers to 1e12.
INDEFINITE_THRESHOLD = -1e-3


class StepBasis(NamedTuple):
    """The orthonormal columns ``[U, Q]``, with ``Q = (Z − U C) T``."""

    U: Array
    Z: Array
    C: Array
    T: Array

    def lift(self, coordinates: Array) -> Array:
        """Return ``[U, Q] · coordinates``."""
        p = self.C.shape[-2]
        G = self.T @ coordinates[..., p:, :]
        F = coordinates[..., :p, :] - self.C @ G
        return products.multiply_add(self.U, F, self.Z, G)

    def to_array(self) -> Array:
        """Return ``[U, Q]`` as one new array."""
        return products.concatenate_columns(self.U, _form_normal_columns(*self))


def compute_normal_basis(
    step: StepGrams, one_pass_norm: float = 0.0
) -> tuple[StepBasis, Array]:
    """Return a ``StepBasis`` for a flat stack of steps, and the coordinates ``N``.

    Steps with ``‖X‖₂ ≤ one_pass_norm`` get only one pass. For those, the caller must weight
    each column of ``Q`` in proportion to the corresponding row of ``N``.
    """
    U, X, UU, UX, XX, mass = step
    n, p = U.shape[-2:]
    column_count = X.shape[-1]
    q = min(column_count, n - p)
    if q == 0:
        T = np.empty((len(XX), column_count, 0), XX.dtype)
        return StepBasis(U, X, UX, T), adjoint(T)

    scale = diagonal(XX).real.max(axis=-1, keepdims=True)
    # (Uᴴ U)⁻¹ Uᴴ X to first order. T would amplify even a rounding error in Uᴴ U.
    C = 2 * UX - UU @ UX
    eigenvalues, R = eigh_descending(XX - adjoint(UX) @ C)
    if mass is not None and (eigenvalues < INDEFINITE_THRESHOLD * np.abs(scale)).any():
        raise NotPositiveDefiniteError
    sines = np.sqrt(np.maximum(eigenvalues, EIGENVALUE_NOISE * scale))[:, None]
    T = R / (sines + TINY)
    N = adjoint(R * sines)
    basis = StepBasis(U, X, C, T[..., :q])

    needs_pass = eigenvalues[:, q - 1] <= MIN_ONE_PASS_RCOND * scale[:, 0]
    # If q < column_count, one pass may select the wrong q directions at any step norm.
    if one_pass_norm and q == column_count and needs_pass.any():
        needs_pass &= np.einsum("bii->b", XX).real > one_pass_norm**2
        if needs_pass.any():
            squared_norms = np.linalg.eigvalsh(XX[needs_pass])[:, -1]
            needs_pass[needs_pass] = squared_norms > one_pass_norm**2
    if not needs_pass.any():
        return basis, N[:, :q]
    if needs_pass.all() or is_dask_array(X):
        return _reorthonormalize(StepBasis(U, X, C, T), N, q, mass)

    # Refine only the ill-conditioned steps, and store their Q explicitly, with T = I.
    frames = U if len(U) == 1 else U[needs_pass]
    subset = StepBasis(frames, X[needs_pass], C[needs_pass], T[needs_pass])
    subset, N[needs_pass, :q] = _reorthonormalize(subset, N[needs_pass], q, mass)
    basis = StepBasis(U, X.copy(), C, basis.T)
    basis.Z[needs_pass, :, :q] = _form_normal_columns(*subset)
    basis.C[needs_pass] = 0
    basis.T[needs_pass] = identity(column_count)[:, :q]
    return basis, N[:, :q]


def eigh_descending(gram: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of ``gram`` in descending order, and the eigenvectors."""
    values, R = np.linalg.eigh(-gram)
    return -values, R


def _form_normal_columns(U: Array, Z: Array, C: Array, T: Array) -> Array:
    return products.multiply_add(Z, T, U, -C @ T)


def _reorthonormalize(
    basis: StepBasis, N: Array, q: int, mass: Mass | None
) -> tuple[StepBasis, Array]:
    """Reorthonormalize ``Q`` to machine precision, and complete its zero columns."""
    U = basis.U
    for _ in range(_MAX_PASSES):
        Z = _form_normal_columns(*basis)
        C, ZZ = products.grams((U, Z), (Z, Z), mass=mass)
        eigenvalues, R = eigh_descending(ZZ - adjoint(C) @ C)
        eigenvalues, R = eigenvalues[:, None, :q], R[..., :q]
        is_nonzero = eigenvalues > _NEGLIGIBLE_EIGENVALUE
        norms = np.sqrt(np.maximum(eigenvalues, _NEGLIGIBLE_EIGENVALUE))
        basis = StepBasis(U, Z, C, R * (is_nonzero / norms))
        N = adjoint(R * (is_nonzero * norms)) @ N
        if not (is_nonzero & (eigenvalues < MIN_ONE_PASS_RCOND)).any():
            break
    if is_nonzero.all():
        return basis, N
    del Z
    Q = _form_normal_columns(*basis)
    del basis
    Q = products.add_to_leading_rows(Q, _complete_columns(U, Q, ~is_nonzero, mass))
    return StepBasis(U, Q, np.zeros_like(C[..., :q]), identity(q)), N


def _complete_columns(U: Array, Q: Array, is_zero: Array, mass: Mass | None) -> Array:
    """Return orthonormal replacements for the last columns of ``Q``, where ``is_zero``.

    Only their first ``p + q`` rows are nonzero, which always suffices for orthogonality to
    the other columns. A seeded initial matrix makes them independent of rounding errors.
    """
    p, q = U.shape[-1], Q.shape[-1]
    size = p + q
    leading = products.extract_leading_rows((U, Q), size, mass)
    if mass is not None:  # Transform the leading rows to a Euclidean inner product.
        R = cholesky(mass.get_leading_block(size))
        leading = np.linalg.solve(adjoint(R)[None], leading)
    leading[..., p:] = np.where(is_zero, make_seeded_random(size, q), leading[..., p:])
    directions, triangular = np.linalg.qr(leading)
    signs = np.where(diagonal(triangular).real < 0, -1, 1)[:, None, p:]
    completion = directions[..., p:] * (signs * is_zero)
    return completion if mass is None else np.linalg.solve(R[None], completion)
