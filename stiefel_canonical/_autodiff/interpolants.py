"""An interpolant for the arrays of autograd, JAX and PyTorch."""

import math
from typing import Any

import numpy as np

from .._applications.interpolation.interpolant import Interpolant
from .._core.matrices import EPS, Array
from .._validation import arrays
from .call_context import CallContext, disable_torch_compile
from .rules import Arrays, ArraySpec, DifferentiableRule, SecondDerivative, Tangents


class DifferentiableInterpolant:
    """An interpolant that autograd, JAX and PyTorch can differentiate in its parameter.

    ``differentiable(interpolant)`` returns an instance. With ``method="bspline"`` it has
    two exact derivatives. With other methods it has only ``Interpolant.derivative``, which
    involves a central difference.

    Example:
        >>> import autograd
        >>> from stiefel_canonical import CanonicalStiefel, differentiable, interpolate
        >>> curve = interpolate(CanonicalStiefel(2, 1), [0, 1], [[[1], [0]], [[0], [1]]])
        >>> print(autograd.grad(lambda t: differentiable(curve)(t)[1, 0])(0.0).round(4))
        1.5708
    """

    def __init__(self, interpolant: Interpolant) -> None:
        state = interpolant._state
        arrays.check_in_memory("The interpolant's points array", is_lazy=state.uses_dask)
        self._interpolant = interpolant
        self._domain = state.domain
        self._max_order = state.max_order
        self._point_spec = ArraySpec(state.space.shape, state.space.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._interpolant,)

    @disable_torch_compile
    def __call__(self, parameter: Any) -> Any:
        """Evaluate the interpolant.

        Args:
            parameter: A real array or tensor of shape ``(...)``, or ``(..., d)`` if the
                samples' parameters had shape ``(N, d)``.

        Returns:
            The points, of shape ``(..., n, p)``, with the array type and precision of
            ``parameter``.

        Raises:
            ValueError: If the wrapped interpolant rejects ``parameter``.
        """
        call = CallContext(parameter)
        argument = call.read_argument("parameter", parameter, call.to_real_array)
        (x,) = call.backend.colocate([argument.values])
        shape = self._domain.get_batch_shape(tuple(x.shape)) + self._domain.lower.shape
        rule = self._make_rule(is_low_precision=argument.eps > EPS)
        return call.to_input_precision(call.apply(rule, call.backend.xp.reshape(x, shape)))

    def _make_rule(self, *, is_low_precision: bool) -> DifferentiableRule:
        domain = self._domain
        interpolant = self._interpolant
        d = domain.lower.size
        size = math.prod(self._point_spec.shape)

        def restore_dtype(x: Array) -> Array:
            # The domain bounds are checked with the tolerance of the caller's dtype.
            rounded = x.astype(np.float32 if is_low_precision else float)
            return rounded if (rounded == x).all() else x

        def compute_jacobians(x: Array, dx: Array | None = None) -> Array:
            """Return the Jacobians ``(count, d, size)``, or their JVP along ``dx``."""
            if dx is None:
                return interpolant.derivative(restore_dtype(x)).reshape(-1, d, size)
            hessians = interpolant.derivative(restore_dtype(x), order=2)
            products = dx.reshape(-1, 1, d) @ hessians.reshape(-1, d, d * size)
            return products.reshape(-1, d, size)

        def jvp(saved: Arrays, tangents: Tangents, direction: Tangents = ()) -> Arrays:
            (x,) = saved
            (dx,) = tangents
            shape = domain.get_batch_shape(x.shape) + self._point_spec.shape
            products = dx.reshape(-1, 1, d) @ compute_jacobians(x, *direction)
            return [products.reshape(shape)]

        def vjp(saved: Arrays, _: object, G: Array, direction: Tangents = ()) -> Arrays:
            (x,) = saved
            products = compute_jacobians(x, *direction) @ G.reshape(-1, size, 1).conj()
            return [products.real.reshape(x.shape)]

        return DifferentiableRule(
            "an interpolant",
            (ArraySpec(domain.lower.shape, float),),
            (self._point_spec,),
            lambda x: [interpolant(restore_dtype(x))],
            jvp,
            vjp,
            SecondDerivative(jvp, vjp) if self._max_order == 2 else None,
        )
