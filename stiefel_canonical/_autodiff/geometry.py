"""A manifold's geometry for the arrays of autograd, JAX and PyTorch."""

from functools import partial
from typing import Any

import numpy as np

from .._manifold import stiefel
from .._manifold.stiefel import CanonicalStiefel, ComplexCanonicalStiefel
from .._tall_arrays.dask_utils import is_dask_array
from .._validation import arrays
from .._validation.arrays import Argument
from .._validation.manifold_spec import check_broadcast
from .._validation.options import check_bool, check_weights_dims, check_weights_shape
from .._validation.xarray_dims import transpose_like
from .call_context import CallContext, disable_torch_compile
from .manifold_rules import RuleFactory, make_sqrt_rule
from .mean_rule import make_mean_rule
from .rules import Tensor

#: Below this distance, the direction between two frames is rounding error.
_ZERO_DISTANCE = 1e-13


class DifferentiableGeometry:
    """The methods of a manifold that autograd, JAX and PyTorch can differentiate.

    ``differentiable(manifold)`` returns an instance. A point has shape ``(n, p)``, or
    ``(k, n, p)`` for ``k > 1``, and further leading axes are batch axes. Arguments may mix
    NumPy constants and tensors. Results have the array type, precision and device of the
    tensors. A nearly orthonormal argument is replaced by its polar factor, and derivatives
    are the Euclidean derivatives of that composition.

    Example:
        >>> import autograd
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel, differentiable
        >>> geometry = differentiable(CanonicalStiefel(2, 1))
        >>> axes = np.eye(2)[:, :, None]
        >>> gradient = autograd.grad(lambda weights: geometry.mean(axes, weights)[1, 0])
        >>> gradient(np.array([1.0, 1.0])).round(4)
        array([-0.2777,  0.2777])
    """

    def __init__(self, manifold: CanonicalStiefel | ComplexCanonicalStiefel) -> None:
        self._stiefel = stiefel.get_geometry(manifold)
        self._space = self._stiefel.space
        self._manifold = stiefel.copy_as_base_class(manifold)

    def __repr__(self) -> str:
        return f"differentiable({self._manifold!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._manifold,)

    @disable_torch_compile
    def squared_dist(self, point_a: Any, point_b: Any, *, subspace: bool = False) -> Any:
        """Return the squared distance. Two derivatives are exact, also at distance 0.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts with ``point_a``.
            subspace: If True, use the column spans of the points, which need full rank.

        Returns:
            Real numbers, with the broadcast batch shape of the arguments.

        Raises:
            ValueError: If a point is invalid. The Hessian also raises where
                ``point_b`` is on the cut locus of ``point_a``.
        """
        call, rules, points = self._prepare(subspace, point_a=point_a, point_b=point_b)
        return call.to_input_precision(call.apply(rules.make_squared_dist_rule(), *points))

    @disable_torch_compile
    def dist(self, point_a: Any, point_b: Any, *, subspace: bool = False) -> Any:
        """Return the distance. Two derivatives are exact. At 0, the gradient is 0.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts with ``point_a``.
            subspace: If True, use the column spans of the points, which need full rank.

        Returns:
            Real numbers, with the broadcast batch shape of the arguments.

        Raises:
            ValueError: If a point is invalid. The Hessian also raises where
                the distance is 0, and on the cut locus.
        """
        call, rules, points = self._prepare(subspace, point_a=point_a, point_b=point_b)
        squares = call.apply(rules.make_squared_dist_rule(), *points)
        rule = make_sqrt_rule("dist", _ZERO_DISTANCE)
        return call.to_input_precision(call.apply(rule, squares))

    @disable_torch_compile
    def log(self, point_a: Any, point_b: Any, *, subspace: bool = False) -> Any:
        """Return the logarithm.

        The first derivative is exact. The second is a central difference of the first.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts with ``point_a``.
            subspace: If True, use the column spans of the points, which need full rank.

        Returns:
            Tangent vectors at ``point_a``, with the broadcast shape of the arguments.

        Raises:
            ValueError: If a point is invalid. A derivative also raises where
                ``point_b`` is on the cut locus of ``point_a``.
        """
        call, rules, points = self._prepare(subspace, point_a=point_a, point_b=point_b)
        return call.to_input_precision(call.apply(rules.make_log_rule(), *points))

    @disable_torch_compile
    def exp(self, point: Any, tangent_vector: Any) -> Any:
        """Return the exponential.

        The first derivative is exact. The second is a central difference of the first.

        Args:
            point: A point, or a stack of them.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.

        Returns:
            Points, with the broadcast shape of the arguments.

        Raises:
            ValueError: If ``point`` is not a frame, or ``tangent_vector`` is not tangent.
        """
        call, rules, (U, X) = self._prepare(point=point, tangent_vector=tangent_vector)
        return call.to_input_precision(call.apply(rules.make_exp_rule(), U, X))

    @disable_torch_compile
    def pair_mean(self, point_a: Any, point_b: Any, *, subspace: bool = False) -> Any:
        """Return the midpoint of the geodesic.

        The first derivative is exact. The second is a central difference of the first.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts with ``point_a``.
            subspace: If True, use the column spans of the points, which need full rank.

        Returns:
            Points, with the broadcast shape of the arguments.

        Raises:
            ValueError: If a point is invalid. A derivative also raises where
                ``point_b`` is on the cut locus of ``point_a``.
        """
        call, rules, (U, W) = self._prepare(subspace, point_a=point_a, point_b=point_b)
        step = call.apply(rules.make_log_rule(), U, W)
        if rules.geometry.is_quotient:
            U = call.apply(rules.make_polar_rule(rules.geometry.validate_points), U)
        exp_rule = rules._replace(geometry=self._stiefel).make_exp_rule()
        return call.to_input_precision(call.apply(exp_rule, U, 0.5 * step))

    @disable_torch_compile
    def mean(self, points: Any, weights: Any = None, *, subspace: bool = False) -> Any:
        """Return the Karcher mean over the first axis.

        It is differentiable once in ``points`` and ``weights``, by implicit
        differentiation.

        Args:
            points: ``N`` points, as a sequence or stacked along the first axis. Any further
                batch axes are kept.
            weights: ``N`` nonnegative numbers, not all zero, or an array with the batch
                shape of ``points``. They are normalized to sum to 1. Equal by default.
            subspace: If True, average the column spans of ``points``, which need full rank.
                The result is the basis nearest to the largest-weight point, so it is
                discontinuous where the two largest weights cross.

        Returns:
            The mean, with the shape of ``points[0]``.

        Raises:
            ValueError: If ``points`` or ``weights`` is invalid. A derivative also raises
                where the mean is not a strict minimum.
            ConvergenceError: If the iteration does not converge.
        """
        geometry = stiefel.get_geometry(self._manifold, check_bool("subspace", subspace))
        check_weights_dims(points, weights, 0)
        weights = transpose_like(points, weights)
        call = CallContext(points, weights)
        argument = call.read_argument("points", points, partial(self._convert_array, call))
        frames = argument.values
        batch_shape = tuple(frames.shape[: -len(self._space.shape)])
        if not batch_shape or not batch_shape[0]:
            raise ValueError(
                "points must contain at least one point along axis 0, got shape "
                f"{tuple(frames.shape)}. Put a single point in a list."
            )
        xp = call.backend.xp
        if weights is None:
            weights = call.backend.to_double(np.ones(batch_shape), float)
        else:
            weights = call.read_argument("weights", weights, call.to_real_array).values
            check_weights_shape(tuple(weights.shape), batch_shape, 0)
        frames, weights = call.backend.colocate([frames, weights])

        # Rules expect leading batch axes, so move the sample axis behind them. Use
        # swapaxes, since PyTorch's vmap has no rule for moveaxis.
        for axis in range(len(batch_shape) - 1):
            frames = xp.swapaxes(frames, axis, axis + 1)
        for axis in range(weights.ndim - 1):
            weights = xp.swapaxes(weights, axis, axis + 1)
        weights = call.backend.broadcast(weights, (*batch_shape[1:], batch_shape[0]))
        rule = make_mean_rule(geometry, argument)
        return call.to_input_precision(call.apply(rule, frames, weights))

    @disable_torch_compile
    def nearest_point(self, matrix: Any) -> Any:
        """Return the polar factor, which maps an unconstrained ``matrix`` to a frame.

        Two derivatives are exact. Unlike the derivatives of an SVD, they are finite at
        repeated singular values.

        Args:
            matrix: A matrix of full rank with the shape of a point, or a stack of them.

        Returns:
            Points, with the shape of ``matrix``.

        Raises:
            ValueError: If ``matrix`` is rank deficient or not finite.
        """
        call, rules, (Y,) = self._prepare(matrix=matrix)
        rule = rules.make_polar_rule(rules.geometry.nearest_point)
        return call.to_input_precision(call.apply(rule, Y))

    @disable_torch_compile
    def projection(self, point: Any, vector: Any) -> Any:
        """Return ``Z − U sym(Uᴴ Z)``. Derivatives of every order are exact.

        Args:
            point: A point ``U``, or a stack of them.
            vector: A matrix ``Z`` of the same shape, or a stack that broadcasts.

        Returns:
            Tangent vectors, with the broadcast shape of the arguments.
        """
        call, _, (U, Z) = self._prepare(point=point, vector=vector)
        overlap = _adjoint(call, U) @ self._apply_mass(call, Z)
        return call.to_input_precision(Z - U @ (0.5 * (overlap + _adjoint(call, overlap))))

    @disable_torch_compile
    def inner_product(
        self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any
    ) -> Any:
        """Return the canonical inner product. Derivatives of every order are exact.

        Args:
            point: A point, or a stack of them.
            tangent_vector_a: A tangent vector at ``point``, or a stack that broadcasts.
            tangent_vector_b: A second tangent vector at ``point``, or a stack.

        Returns:
            Real numbers, with the broadcast batch shape of the arguments.
        """
        call, _, (U, X, Y) = self._prepare(
            point=point,
            tangent_vector_a=tangent_vector_a,
            tangent_vector_b=tangent_vector_b,
        )
        return call.to_input_precision(self._compute_inner(call, U, X, Y))

    @disable_torch_compile
    def norm(self, point: Any, tangent_vector: Any) -> Any:
        """Return the canonical norm. Two derivatives are exact. At 0, the gradient is 0.

        Args:
            point: A point, or a stack of them.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.

        Returns:
            Real numbers, with the broadcast batch shape of the arguments.

        Raises:
            ValueError: If a shape is invalid. The Hessian also raises at norm 0.
        """
        call, _, (U, X) = self._prepare(point=point, tangent_vector=tangent_vector)
        squares = self._compute_inner(call, U, X, X)
        return call.to_input_precision(call.apply(make_sqrt_rule("norm", 0), squares))

    def _compute_inner(self, call: CallContext, U: Tensor, X: Tensor, Y: Tensor) -> Tensor:
        metric_Y = Y - 0.5 * U @ (_adjoint(call, U) @ self._apply_mass(call, Y))
        ndim = len(self._space.shape)
        return call.backend.inner(X, self._apply_mass(call, metric_Y), ndim)

    def _apply_mass(self, call: CallContext, X: Tensor) -> Tensor:
        if self._space.mass is None:
            return X
        return call.apply(RuleFactory.from_arguments(self._stiefel).make_mass_rule(), X)

    def _prepare(
        self, subspace: bool = False, /, **values: Any
    ) -> tuple[CallContext, RuleFactory, list[Tensor]]:
        """Return the context, the rule factory, and ``values`` broadcast in double."""
        geometry = stiefel.get_geometry(self._manifold, check_bool("subspace", subspace))
        call = CallContext(*values.values())
        convert = partial(self._convert_array, call)
        broadcast = geometry.space.broadcast_named_dims(*values.values())
        pairs = zip(values, broadcast, strict=True)
        arguments = [call.read_argument(name, X, convert) for name, X in pairs]
        check_broadcast(arguments)
        backend = call.backend
        tensors = backend.colocate([argument.values for argument in arguments])
        shape = np.broadcast_shapes(*(X.shape for X in tensors))
        tensors = [X if X.shape == shape else backend.broadcast(X, shape) for X in tensors]
        return call, RuleFactory.from_arguments(geometry, *arguments), tensors

    def _convert_array(self, call: CallContext, argument: Argument) -> Tensor:
        name, X = argument.name, argument.values
        self._space.check_shape_and_dtype(name, tuple(X.shape), call.backend.is_complex(X))
        arrays.check_in_memory(name, is_lazy=is_dask_array(X))
        return call.backend.to_double(X, self._space.dtype)


def _adjoint(call: CallContext, X: Tensor) -> Tensor:
    xp = call.backend.xp
    return xp.swapaxes(xp.conj(X), -1, -2)
