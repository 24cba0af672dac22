"""The inner product ``Xᴴ E Y`` of columns, for a Hermitian positive definite ``E``.

With ``E = Rᴴ R``, the map ``U ↦ R U`` is an isometry onto the manifold without a mass. So
the geometry needs the mass matrix ``E`` in Gram products, and ``E⁻¹`` only in gradients.
"""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._core.matrices import EPS, Array, adjoint, make_seeded_random
from .._errors import AccuracyWarning, warn
from .dask_utils import is_dask_array, unify_row_chunks
from .row_blocks import adjoint_matmul

#: Maximum CG iterations in ``probe_definiteness``. Typical mass matrices need a few dozen.
_MAX_PROBE_STEPS = 100
#: A residual this small, relative to a right-hand side entry, excludes negative curvature.
_PROBE_RESIDUAL = 1e-4
#: Gram matrices have an error of ``eps / λ_min(E)``. For a smaller eigenvalue, that error
#: exceeds the gradient norm at which Pymanopt's optimizers stop.
_MIN_MASS_EIGENVALUE = 1e-10
#: Steps of inverse iteration, which estimate ``λ_min(E)`` within a small factor.
_INVERSE_ITERATIONS = 4


class NotPositiveDefiniteError(ValueError):
    """``xᴴ E x ≤ 0`` for some nonzero vector ``x``."""

    def __str__(self) -> str:
        return (
            f"mass is not positive definite{''.join(self.args)}. Pass the mass or overlap "
            "matrix itself, with any constrained or massless rows removed from it and from "
            "the frames."
        )


class Mass(ABC):
    """A validated mass ``E``. ``matrix`` is a copy of the argument, and never modified."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrix,)  # A factorization may not be picklable.

    def compute_grams(self, pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
        """Return ``Xᴴ E Y`` for each pair, storing only one ``E Y`` at a time."""
        grams: dict[int, Array] = {}
        for Y in {id(Y): Y for _, Y in pairs}.values():
            EY = self.matmat(Y)
            grams |= {i: adjoint_matmul(X, EY) for i, (X, Z) in enumerate(pairs) if Z is Y}
            del EY
        return [grams[i] for i in range(len(pairs))]

    @cached_property
    def diagonal_column(self) -> Array:
        """The diagonal of ``E`` in memory, with shape ``(n, 1)``."""
        E = self.matrix
        return np.asarray(E if E.ndim == 1 else E.diagonal().real)[:, None]

    def matmat_leading_rows(self, X: Array, count: int) -> Array:
        """Return the first ``count`` rows of ``E X``."""
        return _apply_to_columns(self.matrix[:count].__matmul__, X)

    @abstractmethod
    def get_leading_block(self, count: int) -> Array:
        """Return ``E[:count, :count]`` as a dense array."""

    @abstractmethod
    def matmat(self, X: Array) -> Array:
        """Return ``E X``."""

    @abstractmethod
    def solve(self, X: Array) -> Array:
        """Return ``E⁻¹ X``."""

    def whiten(self, X: Array) -> Array:
        """Return ``R⁻¹ X``, which maps white noise to noise that is white under ``E``.

        This uses only the diagonal of ``E``, so that a sparse mass is not factorized.
        """
        return X / np.sqrt(self.diagonal_column)


class DiagonalMass(Mass):
    """A diagonal mass, stored as a NumPy or Dask vector."""

    def matmat_leading_rows(self, X: Array, count: int) -> Array:
        """Return the first ``count`` rows of ``E X``."""
        return np.asarray(self.matrix[:count, None]) * X[..., :count, :]

    def get_leading_block(self, count: int) -> Array:
        """Return ``E[:count, :count]`` as a dense array."""
        return np.diag(np.asarray(self.matrix[:count]))

    def matmat(self, X: Array) -> Array:
        """Return ``E X``."""
        return X * self._get_diagonal_like(X)

    def solve(self, X: Array) -> Array:
        """Return ``E⁻¹ X``."""
        return X / self._get_diagonal_like(X)

    def _get_diagonal_like(self, X: Array) -> Array:
        if is_dask_array(X):
            return unify_row_chunks(X, self.matrix[:, None])[1]
        return self.diagonal_column


class DenseMass(Mass):
    """A dense mass, with its Cholesky factor ``R``."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix)
        self._R = cholesky(matrix)

    def compute_grams(self, pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
        """Return ``(R X)ᴴ (R Y)``, which loses half as many digits as ``Xᴴ (E Y)``."""
        arrays = {id(X): X for pair in pairs for X in pair}
        RX = {key: _apply_to_columns(self._R.__matmul__, X) for key, X in arrays.items()}
        return [adjoint_matmul(RX[id(X)], RX[id(Y)]) for X, Y in pairs]

    def get_leading_block(self, count: int) -> Array:
        """Return ``E[:count, :count]`` as a dense array."""
        return self.matrix[:count, :count]

    def matmat(self, X: Array) -> Array:
        """Return ``E X``."""
        return _apply_to_columns(self.matrix.__matmul__, X)

    def solve(self, X: Array) -> Array:
        """Return ``E⁻¹ X``."""
        solve = partial(scipy.linalg.cho_solve, (self._R, False), check_finite=False)
        return _apply_to_columns(solve, X)

    def whiten(self, X: Array) -> Array:
        """Return ``R⁻¹ X``."""
        return _apply_to_columns(lambda Y: scipy.linalg.solve_triangular(self._R, Y), X)


class SparseMass(Mass):
    """A mass in SciPy's CSR format, factorized in the first call of ``solve``."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self._factorization: Any = None
        self._locks: dict[int, threading.Lock] = {}

    def get_leading_block(self, count: int) -> Array:
        """Return ``E[:count, :count]`` as a dense array."""
        return self.matrix[:count, :count].toarray()

    def matmat(self, X: Array) -> Array:
        """Return ``E X``."""
        return self._apply_operator(self.matrix.__matmul__, X)

    def solve(self, X: Array) -> Array:
        """Return ``E⁻¹ X``."""
        return self._apply_operator(self._get_factorization().solve, X)

    def _apply_operator(self, operator: Callable[[Array], Array], X: Array) -> Array:
        if X.dtype.kind != "c" or self.matrix.dtype.kind == "c":
            return _apply_to_columns(operator, X)
        # View real and imaginary parts as columns, so that E is not converted to complex.
        real_result = _apply_to_columns(operator, np.ascontiguousarray(X).view(float))
        return np.ascontiguousarray(real_result).view(complex)

    def _get_factorization(self) -> Any:
        # Each process has its own lock, since a fork can copy a lock that is acquired.
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if self._factorization is None:
                factors = _factorize_sparse(self.matrix)
                warn_if_nearly_singular(factors.solve, self.diagonal_column)
                self._factorization = factors
        return self._factorization


def _factorize_sparse(E: Any) -> Any:
    try:  # Without pivoting, the pivots have the signs of the eigenvalues.
        options = {"SymmetricMode": True}
        factors = scipy.sparse.linalg.splu(E.tocsc(), "MMD_AT_PLUS_A", 0, options=options)
    except (MemoryError, RuntimeError) as error:
        if "singular" in str(error):
            raise NotPositiveDefiniteError from None
        raise MemoryError(
            f"SuperLU ran out of memory while factorizing mass of shape {E.shape}, which "
            "gradients require. Lump the mass into a vector of weights, or pass "
            "riemannian_gradient to the Problem."
        ) from error
    if (factors.U.diagonal().real <= 0).any():
        raise NotPositiveDefiniteError
    return factors


def warn_if_nearly_singular(solve: Callable[[Array], Array], diagonal: Array) -> None:
    """Warn if ``E``, scaled to a unit diagonal, has an eigenvalue near zero.

    Inverse iteration estimates it. Like the rounding errors, it is invariant to row units.
    """
    scale = np.sqrt(diagonal)
    vector = make_seeded_random(len(scale), 1)
    for _ in range(_INVERSE_ITERATIONS):
        vector = scale * solve(scale * (vector / np.linalg.norm(vector)))
    min_eigenvalue = 1 / np.linalg.norm(vector)
    if min_eigenvalue < _MIN_MASS_EIGENVALUE:
        message = (
            "mass is nearly singular: with its diagonal scaled to 1, its smallest "
            f"eigenvalue is {min_eigenvalue:.0e}, expected at least "
            f"{_MIN_MASS_EIGENVALUE:.0e}. Rounding errors may dominate results, especially "
            "in optimizers. Drop its smallest eigenvalues: after that scaling, compute "
            "values, V = np.linalg.eigh(mass) and X = V[:, values > 1e-8] / "
            "np.sqrt(values[values > 1e-8]). Then use frames C on a manifold without a "
            "mass, where U = X @ C."
        )
        warn(AccuracyWarning(message))


class _BlockDiagonalMass(Mass):
    """The mass ``kron(I, block)``, for frames that are flattened column by column."""

    def __init__(self, block: Mass, block_count: int) -> None:
        self.block = block
        self.block_count = block_count
        self.diagonal_column = np.tile(block.diagonal_column, (block_count, 1))

    def compute_grams(self, pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
        blocks = {id(X): self._split_blocks(X) for pair in pairs for X in pair}
        grams = self.block.compute_grams([(blocks[id(X)], blocks[id(Y)]) for X, Y in pairs])
        return [terms.sum(axis=-3) for terms in grams]

    def matmat_leading_rows(self, X: Array, count: int) -> Array:
        return self.matmat(X)[..., :count, :]

    def get_leading_block(self, count: int) -> Array:
        leading = self.block.get_leading_block(count)
        return np.kron(np.eye(math.ceil(count / len(leading))), leading)[:count, :count]

    def matmat(self, X: Array) -> Array:
        return self.block.matmat(self._split_blocks(X)).reshape(X.shape)

    def solve(self, X: Array) -> Array:
        return self.block.solve(self._split_blocks(X)).reshape(X.shape)

    def _split_blocks(self, X: Array) -> Array:
        *batch_shape, row_count, column_count = X.shape
        block_size = row_count // self.block_count
        return X.reshape(*batch_shape, self.block_count, block_size, column_count)


def make_block_diagonal(mass: Mass | None, block_count: int) -> Mass | None:
    """Return the block-diagonal mass that repeats ``mass`` ``block_count`` times."""
    if isinstance(mass, DiagonalMass):
        return DiagonalMass(np.tile(mass.diagonal_column[:, 0], block_count))
    return None if mass is None else _BlockDiagonalMass(mass, block_count)


def probe_definiteness(E: Any) -> None:
    """Raise if CG finds negative curvature in a sparse ``E`` with a unit diagonal.

    If ``E`` is indefinite, CG cannot reduce a pseudorandom residual without finding such a
    direction. This needs no factorization, but may miss a negative eigenvalue near zero.
    """
    is_diagonally_dominant = abs(E).sum(axis=1).max() < 2
    if is_diagonally_dominant:
        return
    residual = direction = make_seeded_random(E.shape[0])
    squared_norm = residual @ residual
    for _ in range(_MAX_PROBE_STEPS):
        E_direction = E @ direction
        curvature = np.vdot(direction, E_direction).real
        if curvature <= EPS * np.vdot(direction, direction).real:
            raise NotPositiveDefiniteError
        residual = residual - (squared_norm / curvature) * E_direction
        previous_squared_norm = squared_norm
        squared_norm = np.vdot(residual, residual).real
        if squared_norm < _PROBE_RESIDUAL**2:
            return
        direction = residual + (squared_norm / previous_squared_norm) * direction


def cholesky(E: Array) -> Array:
    """Return the upper triangular ``R`` with ``E = Rᴴ R``."""
    try:  # upper=True would return row-major order, which cho_solve copies in each call.
        return adjoint(np.linalg.cholesky(E))
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError from None


def _apply_to_columns(operator: Callable[[Array], Array], X: Array) -> Array:
    """Apply ``operator``, which takes a 2-D array, to all columns of the stack ``X``."""
    if X.ndim == 2:  # Moving the axes would double the time of a small product.
        return operator(X)
    columns = np.moveaxis(X, -2, 0)
    result = operator(columns.reshape(len(columns), -1))
    return np.moveaxis(result.reshape(len(result), *columns.shape[1:]), 0, -2)
