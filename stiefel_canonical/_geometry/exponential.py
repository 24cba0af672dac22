"""The exponential map and parallel transport.

The geodesic with velocity ``X = U A + Q B`` is ``t ↦ [U, Q] · expm(t L)[:, :p]``, with the
generator ``L = [[A, −Bᴴ], [B, 0]]`` (Edelman, Arias and Smith, 1998).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._core.matrices import Array, build_generator, frobenius_norm, skew
from .._core.rotation_exp import SkewSpectrum, compute_cayley_columns, exp_skew
from .._core.transport import integrate_transport
from .._tall_arrays import products
from .._tall_arrays.batches import map_batches
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import Mass
from . import dispatch
from .basis import StepBasis, compute_normal_basis
from .frames import OffManifoldError, compute_step_grams, is_tangent

#: The error of a one-pass basis is ``eps ‖X‖₂²``, which is negligible up to this norm.
MAX_ONE_PASS_STEP = 5.0
#: The run time of parallel transport grows with the length. This is 160 full rotations.
MAX_TRANSPORT_LENGTH = 1000

type _RotationMap = Callable[[Array, int], Array]


def _decompose_step(
    U: Array, X: Array, mass: Mass | None, one_pass_norm: float, strict: bool
) -> tuple[StepBasis, Array]:
    """Return a basis for the tangent vectors ``X``, and their generators ``L``."""
    step = compute_step_grams(U, X, mass, strict)
    with np.errstate(invalid="ignore", over="ignore"):
        is_valid = is_tangent(step.UX, step.XX) if strict else np.isfinite(step.XX)
    if not is_valid.all():
        raise OffManifoldError
    basis, B = compute_normal_basis(step, one_pass_norm)
    return basis, build_generator(skew(step.UX), B)


def exp(U: Array, X: Array, mass: Mass | None) -> Array:
    """Return ``exp(U, X)`` for frames ``U`` and tangent vectors ``X``."""
    fallback = partial(_retract_batch, exp_skew, True)
    return dispatch.map_pairs("exponential", fallback, U, X, mass, tangent=True)[1]


def exp_retraction(U: Array, X: Array, mass: Mass | None) -> Array:
    """Return the exponential of the tangent part of ``X``, without input validation."""
    U, X = (Y if is_dask_array(Y) or Y.flags.aligned else Y.copy() for Y in (U, X))
    fallback = partial(_retract_batch, exp_skew, False)
    return dispatch.map_pairs("exponential", fallback, U, X, mass, tangent=True)[1]


def cayley_retraction(U: Array, X: Array, mass: Mass | None) -> Array:
    """Return ``exp_retraction(U, X)`` with the Cayley transform instead of ``expm``."""
    retract = partial(_retract_batch, compute_cayley_columns, False)
    return map_batches(retract, U, X, mass, tangent=True)[1]


def _retract_batch(
    rotation_map: _RotationMap, strict: bool, U: Array, X: Array, mass: Mass | None
) -> tuple[Array, Array]:
    """Return the norm of each generator ``L``, and ``[U, Q] · rotation_map(L, p)``."""
    basis, L = _decompose_step(U, X, mass, MAX_ONE_PASS_STEP, strict)
    return frobenius_norm(L), basis.lift(rotation_map(L, U.shape[-1]))


def factorize_geodesic(U: Array, X: Array, mass: Mass | None) -> Sequence[Array]:
    """Return the basis ``[U, Q]`` and generator ``L`` of the geodesic along ``X``."""

    def factorize_batch(U: Array, X: Array, mass: Mass | None) -> Sequence[Array]:
        basis, L = _decompose_step(U, X, mass, 0.0, strict=True)
        return basis.to_array(), L

    return map_batches(factorize_batch, U, X, mass, tangent=True)


def compute_end_velocity(U: Array, X: Array, W: Array, mass: Mass | None) -> Array:
    """Return the velocity at ``W = exp(U, X)``, by the flow of ``X Uᴴ − U Xᴴ − U A Uᴴ``."""
    M, XW, A = products.grams((U, W), (X, W), (U, X), mass=mass)
    return products.multiply_add(X, M, U, -XW - A @ M)


def parallel_transport(U: Array, direction: Array, X: Array, mass: Mass | None) -> Array:
    """Transport the tangent vectors ``X`` along ``exp(U, t · direction)`` to ``t = 1``."""
    return dispatch.transport(_transport_with_numpy, U, direction, X, mass)


def _transport_with_numpy(U: Array, direction: Array, X: Array, mass: Mass | None) -> Array:
    p = U.shape[-1]
    F, L = factorize_geodesic(U, direction, mass)
    length = frobenius_norm(L).max(initial=0) / math.sqrt(2)
    if round(length) > MAX_TRANSPORT_LENGTH:
        raise ValueError(
            f"direction must have a length of at most {MAX_TRANSPORT_LENGTH}, got "
            f"{length:.4g}. The run time of parallel_transport grows with the length. "
            "Split the geodesic into shorter steps, and transport direction as well."
        )
    with np.errstate(invalid="ignore", over="ignore"):
        FX, XX = products.grams((F, X), (X, X), mass=mass)
        if not is_tangent(FX[..., :p, :], XX).all():
            raise OffManifoldError
    # The component of X orthogonal to the columns of F is only multiplied by expm(A / 2).
    rotation = exp_skew(0.5 * L[..., :p, :p], p)
    initial = build_generator(skew(FX[..., :p, :]), FX[..., p:, :])
    final = exp_skew(L, L.shape[-1]) @ integrate_transport(L, initial, p)[..., :p]
    return products.multiply_add(F, final - FX @ rotation, X, rotation)


class Geodesics(NamedTuple):
    """A stack of geodesics, factorized once for evaluation at any time ``t``."""

    columns: Array
    spectrum: SkewSpectrum
    p: int

    @classmethod
    def from_generator(cls, columns: Array, L: Array, p: int) -> Self:
        """Create geodesics from their orthonormal ``columns`` and generators ``L``."""
        return cls(columns, SkewSpectrum.from_generator(L), p)

    def evaluate(self, t: Array) -> Array:
        """Return the points at the times ``t``, with the axes of ``t`` first."""
        t = t.reshape(t.shape + (1,) * (self.columns.ndim - 2))
        return products.multiply_add(self.columns, self.spectrum.exp(t, self.p))
