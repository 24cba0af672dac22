"""The function ``differentiable``."""

from typing import overload

from .._applications.interpolation.interpolant import Interpolant
from .._manifold.stiefel import CanonicalStiefel, ComplexCanonicalStiefel
from .geometry import DifferentiableGeometry
from .interpolants import DifferentiableInterpolant


@overload
def differentiable(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel,
) -> DifferentiableGeometry: ...
@overload
def differentiable(manifold: Interpolant) -> DifferentiableInterpolant: ...
def differentiable(
    manifold: CanonicalStiefel | ComplexCanonicalStiefel | Interpolant,
) -> DifferentiableGeometry | DifferentiableInterpolant:
    """Return a manifold or an interpolant that autograd, JAX and PyTorch can trace.

    First derivatives of the geometry are exact, by implicit differentiation. NumPy
    evaluates them in double precision on the CPU. Results have the array type, precision
    and device of the tensor arguments.

    Args:
        manifold: A ``CanonicalStiefel``, a ``ComplexCanonicalStiefel`` or an
            ``Interpolant``.

    Returns:
        A ``DifferentiableGeometry`` for a manifold, or a ``DifferentiableInterpolant``.

    Raises:
        TypeError: If ``manifold`` has any other type.
        ValueError: If ``manifold`` is an interpolant of Dask arrays.

    Example:
        >>> import autograd
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel, differentiable
        >>> geometry = differentiable(CanonicalStiefel(2, 1))
        >>> gradient = autograd.grad(geometry.squared_dist)
        >>> gradient(np.array([[1.0], [0.0]]), [[0], [1]])[1].round(4)
        array([-3.1416])
    """
    if isinstance(manifold, Interpolant):
        return DifferentiableInterpolant(manifold)
    if isinstance(manifold, CanonicalStiefel | ComplexCanonicalStiefel):
        return DifferentiableGeometry(manifold)
    raise TypeError(
        "manifold must be a CanonicalStiefel, a ComplexCanonicalStiefel or an Interpolant "
        f"from stiefel_canonical, got {type(manifold)}."
    )
