"""Retractions and their inverses."""

from collections.abc import Callable

import numpy as np

from .._core import inverse_retractions, matrices
from .._core.matrices import Array, diagonal, identity, polar_factor
from .._tall_arrays import products
from .._tall_arrays.batches import map_batches
from .._tall_arrays.mass import Mass
from .exponential import cayley_retraction, exp_retraction
from .frames import compute_chord_grams
from .polar import orthonormalize

#: An inverse retraction reproduces the target frame with an error of about ``eps ‖H‖``.
_MAX_INVERSE_COEFFICIENT = 1e4


def compute_q_factor(Y: Array) -> Array:
    """Return ``Q`` of the decomposition ``Y = Q R`` with a positive diagonal in ``R``."""
    Q, R = np.linalg.qr(Y)
    # LAPACK's diagonal is real, also for complex input.
    return Q * np.where(diagonal(R).real < 0, -1, 1)[..., None, :]


def qr_retraction(U: Array, X: Array, mass: Mass | None) -> Array:
    """Return the Q factor of ``Y = U + X``.

    For a tangent step, ``Yᴴ Y = I + Xᴴ X``. Unless ``X`` is large, that is so well
    conditioned that Cholesky QR is accurate to machine precision, and several times faster.
    """
    Y = U + X
    if Y.ndim == 2:
        with np.errstate(invalid="ignore", over="ignore"):
            gram = products.gram(Y, Y, mass)
            inverse = matrices.compute_inverse_cholesky(gram)
            spread = (gram.trace() + np.vdot(inverse, inverse)).real - 2 * len(gram)
        if spread <= matrices.MAX_CHOLESKY_SPREAD:
            return Y @ inverse
    return orthonormalize(Y, mass, compute_q_factor)


def polar_retraction(U: Array, X: Array, mass: Mass | None) -> Array:
    """Return the polar factor of ``U + X``."""
    return orthonormalize(U + X, mass, polar_factor)


RETRACTIONS: dict[str, Callable[[Array, Array, Mass | None], Array]] = {
    "qr": qr_retraction,
    "polar": polar_retraction,
    "cayley": cayley_retraction,
    "exp": exp_retraction,
}
_INVERSE_RETRACTIONS = {
    "qr": inverse_retractions.invert_qr_retraction,
    "polar": inverse_retractions.invert_polar_retraction,
    "cayley": inverse_retractions.invert_cayley_retraction,
}


def invert_retraction(name: str, U: Array, W: Array, mass: Mass | None) -> list[Array]:
    """Return the steps that retract ``U`` to ``W``, and a mask of the pairs in range."""

    def invert_batch(U: Array, W: Array, mass: Mass | None) -> tuple[Array, Array]:
        step = compute_chord_grams(U, W, mass)
        with np.errstate(invalid="ignore", over="ignore"):
            G, H = _INVERSE_RETRACTIONS[name](step.UX + identity(U.shape[-1]))
            in_range = np.abs(H).max(axis=(1, 2)) <= _MAX_INVERSE_COEFFICIENT
            return products.multiply_add(step.U, G + H, step.X, H), in_range

    return map_batches(invert_batch, U, W, mass)
