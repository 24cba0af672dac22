"""Gram matrices of a frame ``U`` and a step ``X`` from it, computed in one pass.

They also give the orthonormality defect of the input at no extra cost. A small defect
is removed by reorthonormalization, and a large one raises ``OffManifoldError``.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core import matrices
from .._core.matrices import Array, adjoint, compute_inverse_sqrt, frobenius_norm, identity
from .._tall_arrays import products
from .._tall_arrays.mass import Mass

#: Maximum absolute entry of ``Uᴴ U − I`` for which ``U`` is accepted as a frame. It
#: is the relative error of the product of two values rounded to bfloat16.
MAX_DEFECT = 2**-7 + 2**-16
#: Defects per column below this value are the rounding error of a QR or an SVD.
ROUNDING_DEFECT = 1e-14
#: Maximum Frobenius norm of the defect. For large ``p``, small entries could otherwise
#: add up to a singular Gram matrix.
MAX_TOTAL_DEFECT = 0.9
#: ``X`` is tangent if its normal part is at most ``TANGENT_RTOL * ‖X‖ + TANGENT_ATOL``.
#: These tolerances accept a frame that is rounded to four decimals or stored in float32.
TANGENT_RTOL, TANGENT_ATOL = 1e-2, 1e-6
#: A stack of matrices, or a list that avoids the copy made by stacking.
type Items = Array | list[Array]


class OffManifoldError(ValueError):
    """An argument is not a frame or not tangent. The caller identifies the argument."""

    def __str__(self) -> str:
        return "An argument is not finite, not orthonormal or not a tangent vector."


class StepGrams(NamedTuple):
    """A frame ``U``, any matrix ``X``, and their three Gram products under ``mass``."""

    U: Array
    X: Array
    UU: Array
    UX: Array
    XX: Array
    mass: Mass | None


def is_frame_gram(gram: Array) -> Array:
    """Return a boolean mask that is True where ``gram`` is ``I`` within ``MAX_DEFECT``."""
    defect = gram - identity(gram.shape[-1])
    is_close = np.abs(defect).max(axis=(-2, -1)) <= MAX_DEFECT
    return is_close & (frobenius_norm(defect) <= MAX_TOTAL_DEFECT)


def is_identity_gram(gram: Array) -> Array:
    """Return a boolean mask that is True where ``gram`` is ``I`` to machine precision."""
    p = gram.shape[-1]
    return frobenius_norm(gram - identity(p)) <= ROUNDING_DEFECT * math.sqrt(p)


def is_tangent(UX: Array, XX: Array) -> Array:
    """Return a boolean mask that is True where ``X`` is finite and numerically tangent."""
    norm = np.sqrt(np.einsum("...ii", XX).real)
    tolerance = TANGENT_RTOL * norm + TANGENT_ATOL
    return (frobenius_norm(matrices.sym(UX)) <= tolerance) & (norm < np.inf)


def compute_orthonormalizer(gram: Array, strict: bool = True) -> Array | None:
    """Return ``gram^(-1/2)``, or ``None`` if each ``gram`` is already the identity."""
    is_identity = is_identity_gram(gram)
    if is_identity.all():
        return None
    if strict and not is_frame_gram(gram).all():
        raise OffManifoldError
    inverse_sqrt = compute_inverse_sqrt(gram)
    inverse_sqrt[is_identity] = identity(gram.shape[-1])
    return inverse_sqrt


def compute_item_grams(items: Items, mass: Mass | None) -> Array:
    """Return the Gram matrix of each item of ``items``."""
    with np.errstate(invalid="ignore", over="ignore"):
        if isinstance(items, list):
            return np.stack([products.gram(X, X, mass) for X in items])
        return products.gram(items, items, mass)


def compute_item_orthonormalizers(items: Items, mass: Mass | None) -> Array | None:
    """Return ``compute_orthonormalizer`` of the Gram matrix of each item."""
    with np.errstate(invalid="ignore", over="ignore"):
        return compute_orthonormalizer(compute_item_grams(items, mass))


def reorthonormalize_frame(U: Array, gram: Array, strict: bool = True) -> Array:
    """Return ``U gram^(-1/2)``, or ``U`` itself if it is already orthonormal."""
    inverse_sqrt = compute_orthonormalizer(gram, strict)
    return U if inverse_sqrt is None else products.multiply_add(U, inverse_sqrt)


def compute_chord_grams(U: Array, W: Array, mass: Mass | None) -> StepGrams:
    """Return the ``StepGrams`` of the chord ``W − U`` between two frames.

    Products of the difference keep their relative accuracy as ``W`` approaches ``U``,
    whereas ``I − (UᴴW)ᴴ(UᴴW)`` would suffer from cancellation.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        step = _compute_grams(U, W - U, mass)
        WW = step.UU + step.UX + adjoint(step.UX) + step.XX
        start, end = reorthonormalize_frame(U, step.UU), reorthonormalize_frame(W, WW)
    if start is U and end is W:
        return step
    del step
    end = end - start  # Rebinding frees the reorthonormalized copy.
    return _compute_grams(start, end, mass)


def compute_step_grams(
    U: Array, X: Array, mass: Mass | None, strict: bool = True
) -> StepGrams:
    """Return the ``StepGrams`` of ``X`` at ``U``, reorthonormalizing ``U`` if necessary."""
    if X.shape[:-2] != U.shape[:-2]:
        batch_shape = np.broadcast_shapes(U.shape[:-2], X.shape[:-2])
        X = np.broadcast_to(X, batch_shape + X.shape[-2:])
    with np.errstate(invalid="ignore", over="ignore"):
        step = _compute_grams(U, X, mass)
        frame = reorthonormalize_frame(U, step.UU, strict)
        return step if frame is U else _compute_grams(frame, X, mass)


def _compute_grams(U: Array, X: Array, mass: Mass | None) -> StepGrams:
    UU, UX, XX = products.grams((U, U), (U, X), (X, X), mass=mass)
    return StepGrams(U, X, UU, UX, XX, mass)
