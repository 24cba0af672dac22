"""The canonical metric at a frame ``U``, and the derivatives that follow from it.

The formulas are those of Edelman, Arias and Smith (1998), extended to complex frames.

With a mass matrix ``E``, each product ``Xᴴ Y`` over the rows becomes ``Xᴴ E Y``, and the
Euclidean derivatives are first multiplied by ``E⁻¹``.
"""

from typing import cast

import numpy as np

from .._core.matrices import Array, adjoint, inner, skew, sym
from .._tall_arrays import products
from .._tall_arrays.mass import Mass
from . import dispatch


def _are_2d_ndarrays(U: Array, X: Array) -> bool:
    """Return whether the 2-D fast path applies, which cuts the overhead in optimizers."""
    return type(U) is np.ndarray and U.ndim == X.ndim == 2


def _inner_product_2d(U: Array, X: Array, Y: Array) -> Array:
    Uh = adjoint(U)
    UX = Uh.dot(X)
    UY = UX if X is Y else Uh.dot(Y)
    return cast(Array, (np.vdot(X, Y) - 0.5 * np.vdot(UX, UY)).real)


def _projection_2d(U: Array, Z: Array) -> Array:
    return Z - U.dot(sym(adjoint(U).dot(Z)))


def inner_product(U: Array, X: Array, Y: Array, mass: Mass | None) -> Array:
    """Return ``Re tr(Xᴴ Y) − ½ Re tr((Uᴴ X)ᴴ (Uᴴ Y))`` for each frame."""
    if mass is None and _are_2d_ndarrays(U, X) and Y.ndim == 2:
        return dispatch.inner_product(_inner_product_2d, U, X, Y)
    if X is Y:
        XY, UX = products.grams((X, X), (U, X), mass=mass)
        UY = UX
    else:
        XY, UX, UY = products.grams((X, Y), (U, X), (U, Y), mass=mass)
    return XY.trace(0, -2, -1).real - 0.5 * inner(UX, UY)


def projection(U: Array, Z: Array, mass: Mass | None) -> Array:
    """Return ``Z − U sym(Uᴴ Z)``."""
    if mass is None and _are_2d_ndarrays(U, Z):
        vector = dispatch.try_extension("projection", U, Z, U.dtype)
        return _projection_2d(U, Z) if vector is None else vector
    return Z - products.multiply_add(U, sym(products.gram(U, Z, mass)))


def convert_gradient(U: Array, G: Array, mass: Mass | None) -> Array:
    """Return the Riemannian gradient ``G − U Gᴴ U`` for the Euclidean gradient ``G``."""
    E_inverse_G = G if mass is None else mass.solve(G)
    return E_inverse_G - products.multiply_add(U, products.gram(G, U))


def apply_hessian(U: Array, G: Array, H: Array, X: Array, mass: Mass | None) -> Array:
    """Apply the Riemannian Hessian to ``X``, given the Euclidean Hessian's product ``H``.

    This is ``proj(H − U Hᴴ U − U skew(Gᴴ X) − skew(X Gᴴ) U − ½ (I − U Uᴴ) X Uᴴ G)``,
    computed as ``H + X P + G Q + U R`` with ``p × p`` matrices ``P``, ``Q`` and ``R``.
    """
    UG, UH, UX, GX = products.grams((U, G), (U, H), (U, X), (G, X))
    if mass is not None:  # In the other three products, E cancels against its inverse.
        UX = products.gram(U, X, mass)
        G = mass.solve(G)
        H = mass.solve(H)
    P = -sym(UG)
    Q = 0.5 * adjoint(UX)
    R = skew(0.5 * UX @ UG - adjoint(UH) - GX) - sym(UH + UX @ P + UG @ Q)
    return H + products.multiply_add(X, P, G, Q) + products.multiply_add(U, R)


def covariant_derivative(
    U: Array, X: Array, Y: Array, dY: Array, mass: Mass | None
) -> Array:
    """Return ``dY + Γ(X, Y)``, for a vector field ``Y`` with derivative ``dY`` along X."""
    UX, UY, XY = products.grams((U, X), (U, Y), (X, Y), mass=mass)
    normal = sym(XY - adjoint(UX) @ UY)
    derivative = dY + products.multiply_add(X, -UY / 2, Y, -UX / 2)
    return derivative + products.multiply_add(U, normal)


def apply_metric(U: Array, X: Array, mass: Mass | None, factor: float = 1.0) -> Array:
    """Return ``factor · E (X − ½ U Uᴴ X)``, a Euclidean gradient for the Riemannian X."""
    G = products.multiply_add(U, -0.5 * products.gram(U, X, mass))
    G += X
    G *= factor
    return products.apply_mass(G, mass)


def apply_metric_derivative(
    U: Array, X: Array, dU: Array | None, dX: Array, mass: Mass | None
) -> Array:
    """Return the JVP of ``apply_metric(U, X)`` for the tangents ``dU`` and ``dX``."""
    dG = apply_metric(U, dX, mass)
    if dU is not None:
        UX, dUX = products.grams((U, X), (dU, X), mass=mass)
        dG -= products.apply_mass(products.multiply_add(dU, UX / 2, U, dUX / 2), mass)
    return dG
