"""The two public manifolds. Pickles reference this module, so it must not move."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pymanopt.manifolds.manifold import Manifold

from .._core.iteration import LogOptions
from .._core.matrices import Array
from .._geometry import dispatch, metric, retractions
from .._geometry.exponential import Geodesics
from .._geometry.frames import is_tangent
from .._geometry.polar import orthonormalize
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import DenseMass, Mass, warn_if_nearly_singular
from .._validation import arrays, checks, options
from .._validation.arrays import Argument
from .._validation.manifold_spec import ManifoldSpec
from .._validation.mass_argument import validate_mass
from .._validation.options import check_bool, check_choice, check_positive_integer
from .._validation.xarray_dims import get_dims
from .geometries import Geometry, GrassmannGeometry, StiefelGeometry
from .results import LogResult, pad_with_nan, to_python_scalar

#: Each start costs one full logarithm, and 12 almost always find the shortest geodesic.
_MAX_STARTS = 10_000


class CanonicalStiefelBase(Manifold):  # type: ignore[misc]
    """The methods that the real and the complex manifold share.

    The methods that Pymanopt's optimizers call in their inner loops, from
    ``inner_product`` to ``zero_vector``, only detect a stalled optimizer.
    """

    _dtype: ClassVar[type]

    def __init__(
        self,
        n: int,
        p: int,
        *,
        k: int = 1,
        retraction: Literal["qr", "polar", "cayley", "exp"] | str = "qr",
        mass: Any = None,
    ) -> None:
        n, p, k = map(check_positive_integer, "npk", (n, p, k), strict=True)
        if p > n:
            raise ValueError(
                f"p must not exceed n, got n={n} and p={p}. Pass the number of rows first, "
                "then the number of columns."
            )
        self.n = self._n = n
        self.p = self._p = p
        self.k = self._k = k
        self._retraction = check_choice("retraction", retraction, retractions.RETRACTIONS)
        validated_mass = validate_mass(mass, n, self._dtype)
        # A sparse mass is checked when it is factorized.
        if isinstance(validated_mass, DenseMass):
            warn_if_nearly_singular(validated_mass.solve, validated_mass.diagonal_column)
        self._init_geometries(validated_mass)
        if self._dtype is complex:
            prefix = "Complex canonical"
            dimension = 2 * n * p - p**2
        else:
            prefix = "Canonical"
            dimension = n * p - p * (p + 1) // 2
        exponent = f"^{k}" if k > 1 else ""
        super().__init__(f"{prefix} Stiefel manifold St({n},{p}){exponent}", k * dimension)

    def _init_geometries(self, mass: Mass | None) -> None:
        shape = (self._n, self._p) if self._k == 1 else (self._k, self._n, self._p)
        self._space = ManifoldSpec(shape, self._dtype, mass)
        self._stiefel = StiefelGeometry(self._space)
        self._grassmann = GrassmannGeometry(self._space)

    def __repr__(self) -> str:
        args = f"k={self._k}, retraction={self._retraction!r}"
        if (mass := self._space.mass) is not None:
            args += f", mass=<{type(mass.matrix).__name__} of shape {mass.matrix.shape}>"
        return f"{type(self).__name__}({self._n}, {self._p}, {args})"

    def __getstate__(self) -> dict[str, Any]:
        # The pickle format must stay stable: instance attributes, including a subclass's,
        # and the mass as a matrix instead of this package's internal objects.
        slots = inspect.getmembers(type(self), inspect.ismemberdescriptor)
        state = {name: getattr(self, name) for name, _ in slots if hasattr(self, name)}
        state |= vars(self)
        del state["_stiefel"], state["_grassmann"]
        mass = state.pop("_space").mass
        return state | {"_mass_matrix": None if mass is None else mass.matrix}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name != "_mass_matrix":
                object.__setattr__(self, name, value)
        if "_mass_matrix" in state:
            for name in "npk":  # Older pickles store only _n, _p and _k.
                self.__dict__.setdefault(name, state[f"_{name}"])
            mass = validate_mass(state["_mass_matrix"], self._n, self._dtype)
            self._init_geometries(mass)

    @property
    def typical_dist(self) -> float:
        """The scale ``sqrt(p k)``, from which ``TrustRegions`` takes its radii."""
        return math.sqrt(self._p * self._k)

    def inner_product(
        self, point: ArrayLike, tangent_vector_a: ArrayLike, tangent_vector_b: ArrayLike
    ) -> np.float64 | NDArray[np.float64]:
        """Return ``Re tr(Xᴴ Y) − ½ Re tr((Uᴴ X)ᴴ (Uᴴ Y))`` at the point ``U``.

        Args:
            point: A point, or a stack of them.
            tangent_vector_a: A tangent vector at ``point``, or a stack that broadcasts.
            tangent_vector_b: A second tangent vector or stack.

        Returns:
            An ``np.float64`` for single points, or an array with the shape of the stack.

        Example:
            >>> import numpy as np
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(2, 2)
            >>> X = np.array([[0, -1], [1, 0]])
            >>> print(manifold.inner_product(np.eye(2), X, X))
            1.0
        """
        U, X, Y = self._space.convert_unchecked(point, tangent_vector_a, tangent_vector_b)
        value = self._stiefel.inner_product(U, X, Y)
        if tangent_vector_a is tangent_vector_b:  # Product.norm calls this method.
            checks.check_squared_norm(self._space, U, value)
        return value

    def norm(
        self, point: ArrayLike, tangent_vector: ArrayLike
    ) -> np.float64 | NDArray[np.float64]:
        """Return ``sqrt(inner_product(point, X, X))``.

        Args:
            point: A point, or a stack of them.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.

        Returns:
            An ``np.float64`` for single points, or an array with the shape of the stack.

        Raises:
            ValueError: If ``point`` is far from a frame, and the norm is NaN or below 1e-6.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> print(CanonicalStiefel(2, 1).norm([[1], [0]], [[0], [3]]))
            3.0
        """
        U, X = self._space.convert_unchecked(point, tangent_vector)
        value = self._stiefel.inner_product(U, X, X)
        checks.check_squared_norm(self._space, U, value)
        return value**0.5

    def projection(self, point: ArrayLike, vector: ArrayLike) -> NDArray[Any]:
        """Return the tangent part ``Z − U sym(Uᴴ Z)`` of any ``Z`` shaped like a point.

        ``projection`` and ``to_tangent_space`` are two names of this method.

        Args:
            point: A point, or a stack of them.
            vector: Any matrix with the shape of a point, or a stack that broadcasts.

        Returns:
            Tangent vectors at ``point``, with the broadcast shape of the arguments.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(2, 1).projection([[1], [0]], [[5], [2]]).T
            array([[0., 2.]])
            >>> CanonicalStiefel(2, 1).to_tangent_space([[0], [1]], [[5], [2]]).T
            array([[5., 0.]])
        """
        U, Z = self._space.convert_unchecked(point, vector)
        return metric.projection(U, Z, self._space.mass)

    to_tangent_space = projection

    def transport(
        self, point_a: ArrayLike, point_b: ArrayLike, tangent_vector_a: ArrayLike
    ) -> NDArray[Any]:
        """Return ``projection(point_b, tangent_vector_a)``.

        This is cheap, and sufficient for optimizers. ``parallel_transport`` is exact.

        Args:
            point_a: The point at which the vector is tangent.
            point_b: The destination point, or a stack of them.
            tangent_vector_a: A tangent vector at ``point_a``, or a stack that broadcasts.

        Returns:
            Tangent vectors at ``point_b``, with the broadcast shape of the arguments.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(2, 1)
            >>> manifold.transport([[1], [0]], [[0.6], [0.8]], [[0], [1]]).T
            array([[-0.48,  0.36]])
        """
        if point_a is point_b:  # ConjugateGradient's line search has rejected every step.
            U, X = self._space.convert_unchecked(point_a, tangent_vector_a)
            checks.check_rejected_step(self._space, U, X)
        # If point_a is a DataArray with trailing shape (n, p), transpose the other
        # arguments to its dimension order.
        if get_dims(point_a) and np.shape(point_a)[-2:] == self._space.shape[-2:]:
            aligned = self._space.broadcast_named_dims(point_a, point_b, tangent_vector_a)
            _, point_b, tangent_vector_a = aligned
        return self.projection(point_b, tangent_vector_a)

    def euclidean_to_riemannian_gradient(
        self, point: ArrayLike, euclidean_gradient: ArrayLike
    ) -> NDArray[Any]:
        """Return ``G − U Gᴴ U`` for a Euclidean gradient ``G`` shaped like a point.

        Under a mass ``E``, the first term is ``E⁻¹ G``.

        Args:
            point: A point, or a stack of them.
            euclidean_gradient: The gradient of the cost in the entries of ``point``.

        Returns:
            Tangent vectors at ``point``, with the broadcast shape of the arguments.

        Raises:
            ValueError: If a sparse mass is not positive definite.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(2, 1)
            >>> manifold.euclidean_to_riemannian_gradient([[1.0], [0.0]], [[5], [2]]).T
            array([[0., 2.]])
        """
        U, G = self._space.convert_unchecked(point, euclidean_gradient)
        return metric.convert_gradient(U, G, self._space.mass)

    def euclidean_to_riemannian_hessian(
        self,
        point: ArrayLike,
        euclidean_gradient: ArrayLike,
        euclidean_hessian: ArrayLike,
        tangent_vector: ArrayLike,
    ) -> NDArray[Any]:
        """Return the exact Riemannian Hessian applied to ``X = tangent_vector``.

        With the Euclidean gradient ``G`` and the Euclidean Hessian's product ``H``,
        all shaped like a point, it is the projection of
        ``H − U Hᴴ U − U skew(Gᴴ X) − skew(X Gᴴ) U − ½ (I − U Uᴴ) X Uᴴ G``.

        Args:
            point: A point, or a stack of them.
            euclidean_gradient: The gradient ``G`` of the cost in the entries of ``point``.
            euclidean_hessian: The Euclidean Hessian applied to ``tangent_vector``.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.

        Returns:
            Tangent vectors at ``point``, with the broadcast shape of the arguments.

        Raises:
            ValueError: If a sparse mass is not positive definite.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(2, 1)
            >>> U, G, H, X = [[1], [0]], [[-2], [0]], [[0], [0]], [[0], [1]]
            >>> manifold.euclidean_to_riemannian_hessian(U, G, H, X).T
            array([[0., 2.]])
        """
        U, G, H, X = self._space.convert_unchecked(
            point, euclidean_gradient, euclidean_hessian, tangent_vector
        )
        return metric.apply_hessian(U, G, H, X, self._space.mass)

    def retraction(self, point: ArrayLike, tangent_vector: ArrayLike) -> NDArray[Any]:
        """Apply the manifold's retraction at ``U`` to the step ``X``, in O(np²).

        ``"qr"`` and ``"polar"`` take that factor of ``U + X``. ``"cayley"`` replaces the
        matrix exponential in ``exp`` by the Cayley map.

        Args:
            point: A point, or a stack of them.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.

        Returns:
            Points, with the broadcast shape of the arguments.

        Raises:
            ValueError: If the Gram defect of ``point`` exceeds 0.5, or exceeds both 1e-5
                and ten times a nonzero step, as when it has stalled an optimizer.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(2, 1).retraction([[1], [0]], [[0], [0.75]]).T
            array([[0.8, 0.6]])
        """
        if self._retraction == "qr":
            Q = self._try_extension("qr_retraction", point, tangent_vector)
            if Q is not None:
                return Q
        U, X = self._space.convert_unchecked(point, tangent_vector)
        space = self._space
        frame = checks.validate_iterate(space, U, X)
        if frame is U or is_tangent(space.gram(frame, X), space.gram(X, X)).all():
            return retractions.RETRACTIONS[self._retraction](frame, X, space.mass)
        return retractions.polar_retraction(U, X, space.mass)  # It suits any step.

    def random_point(self) -> NDArray[Any]:
        """Return a uniformly distributed point. It respects ``np.random.seed``.

        A sparse mass is not factorized, so the point is then only approximately uniform.

        Returns:
            An array of shape ``(n, p)``, or ``(k, n, p)`` for ``k > 1``.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(5, 2, k=3).random_point().shape
            (3, 5, 2)
        """
        sample = self._sample_gaussian(self._space.shape)
        return orthonormalize(sample, self._space.mass, retractions.compute_q_factor)

    def random_tangent_vector(self, point: ArrayLike) -> NDArray[Any]:
        """Return a random tangent vector of norm 1. It respects ``np.random.seed``.

        Args:
            point: A point, or a stack of them.

        Returns:
            An array with the shape of ``point``.

        Raises:
            ValueError: For a Dask array.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(5, 2)
            >>> point = manifold.random_point()
            >>> print(manifold.norm(point, manifold.random_tangent_vector(point)).round(12))
            1.0
        """
        (U,) = self._space.convert_unchecked(point)
        if is_dask_array(U):
            raise ValueError(
                "random_tangent_vector cannot stay out of core for a Dask array. Pass "
                "an array from dask.array.random to projection instead."
            )
        if self.dim == 0:
            return self.zero_vector(U)
        U = checks.validate_iterate(self._space, U)
        vector = self.projection(U, self._sample_gaussian(U.shape))
        norm = np.asarray(self.norm(U, vector))
        return vector / norm.reshape(norm.shape + (1,) * len(self._space.shape))

    def zero_vector(self, point: ArrayLike) -> NDArray[Any]:
        """Return zeros shaped like ``point``.

        Args:
            point: A point, or a stack of them.

        Returns:
            An array with the shape of ``point``.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(2, 1).zero_vector([[1], [0]]).T
            array([[0., 0.]])
        """
        return np.zeros_like(self._space.convert_unchecked(point)[0], dtype=self._dtype)

    def exp(self, point: ArrayLike, tangent_vector: ArrayLike) -> NDArray[Any]:
        """Follow the geodesic from ``U`` with velocity ``X`` for unit time.

        With ``X = U A + Q B`` and ``[U, Q]`` orthonormal, the result is the first ``p``
        columns of ``[U, Q] expm([[A, −Bᴴ], [B, 0]])``. The step may have any length
        and rank.

        Args:
            point: A point, or a stack of them.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.

        Returns:
            Points, with the broadcast shape of the arguments.

        Raises:
            ValueError: If ``point`` is not a frame, or the step is far from tangent.

        Example:
            >>> import numpy as np
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(2, 1).exp([[1], [0]], [[0], [np.pi / 3]]).T.round(3)
            array([[0.5  , 0.866]])
        """
        U, X = self._space.validate_arguments(point=point, tangent_vector=tangent_vector)
        return self._stiefel.call_with_tangent_vectors(self._stiefel.exp, U, X)

    def log(
        self, point_a: ArrayLike, point_b: ArrayLike, *, subspace: bool = False
    ) -> NDArray[Any]:
        """Return a tangent vector ``Δ`` at ``point_a`` with ``exp(point_a, Δ) = point_b``.

        It is the velocity of the shortest geodesic for frames that are close, and of a
        geodesic for all others; ``solve_log`` reports which. The algorithm is that of
        Zimmermann (2017).

        With ``subspace=True`` the arguments are any bases of full rank. ``Δ`` is then
        normal to ``nearest_point(point_a)``, and is the velocity of a shortest geodesic
        to the span of ``point_b``. Its singular values are the principal angles.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            subspace: Work on the Grassmann manifold, with any bases of full rank.

        Returns:
            Tangent vectors at ``point_a``, with the broadcast shape of the arguments.

        Raises:
            ValueError: If an argument is not a frame, or not a basis, or for real square
                frames of opposite determinants.
            ConvergenceError: If the iteration does not converge.

        Example:
            >>> import numpy as np
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(8, 3)
            >>> a = manifold.random_point()
            >>> b = a * [1, -1, 1]
            >>> np.allclose(manifold.exp(a, manifold.log(a, b)), b)
            True
        """
        if subspace is False:
            X = self._try_extension("logarithm", point_a, point_b)
            if X is not None:
                return X
        geometry, U, W = self._validate_pair(point_a, point_b, subspace)
        return geometry.call_with_point_pair(geometry.log, U, W)

    def dist(
        self, point_a: ArrayLike, point_b: ArrayLike, *, subspace: bool = False
    ) -> np.float64 | NDArray[np.float64]:
        """Return the distance: the length of ``log(point_a, point_b)``.

        With ``subspace=True`` it is the norm of the principal angles between the spans.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            subspace: Work on the Grassmann manifold, with any bases of full rank.

        Returns:
            An ``np.float64`` for single points, or an array with the shape of the stack.

        Raises:
            ValueError: As ``log`` does.
            ConvergenceError: As ``log`` does.

        Example:
            >>> import numpy as np
            >>> from stiefel_canonical import CanonicalStiefel
            >>> axes = np.eye(3)[:, :, None]
            >>> CanonicalStiefel(3, 1).dist(axes[0], axes).round(4)
            array([0.    , 1.5708, 1.5708])
        """
        geometry, U, W = self._validate_pair(point_a, point_b, subspace)
        return geometry.call_with_point_pair(geometry.dist, U, W)

    def solve_log(
        self,
        point_a: ArrayLike,
        point_b: ArrayLike,
        *,
        method: Literal["auto", "zimmermann"] | str = "auto",
        tolerance: float | None = None,
        max_iterations: int | None = None,
        starts: int = 1,
    ) -> LogResult:
        """Return ``log(point_a, point_b)`` with its diagnostics.

        Zimmermann's iteration completes the target's coordinates to a rotation ``V``,
        and rotates its last columns until ``log V = [[A, −Bᴴ], [B, C]]`` has ``C = 0``.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            method: ``"auto"`` takes Sylvester's and Newton's steps. ``"zimmermann"``
                takes the paper's unaccelerated step ``expm(−C)``.
            tolerance: Bound on ``‖C‖_F``. By default 4e-14, or more where rounding error
                requires it: up to about 2e-12 for large ``p`` and for angles near π.
            max_iterations: Limit on the matrix logarithms from each start. By default
                200, or 10,000 for ``"zimmermann"``.
            starts: Number of deterministic initializations, at most 10,000. The shortest
                result is kept. A pair stops early once its geodesic is proved shortest.

        Returns:
            A ``LogResult``, whose fields have the axes of the stack.

        Raises:
            ValueError: As ``log``, and for an invalid option.
            ConvergenceError: If no start meets the tolerance.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(8, 3)
            >>> a = manifold.random_point()
            >>> b = manifold.exp(a, 2 * manifold.random_tangent_vector(a))
            >>> result = manifold.solve_log(a, b)
            >>> round(result.distance, 10), result.is_shortest
            (2.0, True)
        """
        log_options = LogOptions(
            check_choice("method", method, ("auto", "zimmermann")) == "zimmermann",
            *options.check_stopping_criteria(tolerance, max_iterations),
            check_positive_integer("starts", starts),
        )
        if starts > _MAX_STARTS:
            raise ValueError(
                f"starts must not exceed {_MAX_STARTS}, got {starts}. starts=12 is usually "
                "sufficient."
            )
        U, W = self._space.validate_arguments(point_a=point_a, point_b=point_b)
        solve = partial(self._stiefel.log_with_diagnostics, options=log_options)
        result = self._stiefel.call_with_point_pair(solve, U, W)
        is_shortest = result.is_shortest
        residuals = pad_with_nan(result.residual_histories)
        if self._k > 1:
            is_shortest = np.asarray(is_shortest.all(axis=-1))
            residuals = np.fmax.reduce(residuals, axis=-2)
        combine_lengths = self._stiefel.combine_factor_lengths
        return LogResult(
            tangent_vector=result.tangent_vector,
            distance=to_python_scalar(combine_lengths(result.distance)),
            iterations=to_python_scalar(np.isfinite(residuals).sum(axis=-1)),
            residuals=residuals,
            is_shortest=to_python_scalar(is_shortest),
            lower_bound=to_python_scalar(combine_lengths(result.lower_bound)),
        )

    def geodesic(
        self, point_a: ArrayLike, point_b: ArrayLike, *, subspace: bool = False
    ) -> Callable[[ArrayLike], NDArray[Any]]:
        """Return the function ``t ↦ exp(point_a, t · log(point_a, point_b))``.

        ``t`` is any real number, or an array of them, whose axes come first in the
        result. Each value costs one tall matrix product.
        With ``subspace=True`` it leads from ``nearest_point(point_a)`` to the span of
        ``point_b``, for any bases of full rank.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            subspace: Work on the Grassmann manifold, with any bases of full rank.

        Returns:
            A function that takes real times of shape ``(...)``, and returns points with
            those axes before the broadcast shape of the arguments.

        Raises:
            ValueError: As ``log`` does.
            ConvergenceError: As ``log`` does.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> curve = CanonicalStiefel(2, 1).geodesic([[1], [0]], [[0], [1]])
            >>> curve([1 / 3, 1.5])[..., 0].round(3)
            array([[ 0.866,  0.5  ],
                   [-0.707,  0.707]])
        """
        geometry, U, W = self._validate_pair(point_a, point_b, subspace)
        columns, L = geometry.call_with_point_pair(geometry.geodesic, U, W)
        return partial(_evaluate_geodesic, Geodesics.from_generator(columns, L, self._p))

    def pair_mean(
        self, point_a: ArrayLike, point_b: ArrayLike, *, subspace: bool = False
    ) -> NDArray[Any]:
        """Return the midpoint ``geodesic(point_a, point_b)(0.5)``.

        With ``subspace=True`` it is a frame for the span midway between any two bases.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            subspace: Work on the Grassmann manifold, with any bases of full rank.

        Returns:
            Points, with the broadcast shape of the arguments.

        Raises:
            ValueError: As ``log`` does.
            ConvergenceError: As ``log`` does.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(2, 1).pair_mean([[1], [0]], [[0], [1]]).T.round(3)
            array([[0.707, 0.707]])
        """
        geometry, U, W = self._validate_pair(point_a, point_b, subspace)
        return geometry.call_with_point_pair(geometry.midpoint, U, W)

    def parallel_transport(
        self,
        point: ArrayLike,
        direction: ArrayLike,
        tangent_vector: ArrayLike,
        *,
        subspace: bool = False,
    ) -> NDArray[Any]:
        """Transport a vector exactly along ``exp(point, t · direction)`` to ``t = 1``.

        With the direction and the vector written as ``L`` and ``X`` of the form
        ``[[A, −Bᴴ], [B, 0]]``, this solves ``X' = −½ [L, X]`` without its lower right
        block. It preserves inner products.

        With ``subspace=True`` it is the transport on the Grassmann manifold. ``point`` is
        then any basis of full rank, and both vectors are horizontal at
        ``nearest_point(point)``.

        Args:
            point: A point, or a stack of them.
            direction: The velocity of the geodesic, or a stack that broadcasts.
            tangent_vector: A tangent vector at ``point``, or a stack that broadcasts.
            subspace: Transport on the Grassmann manifold.

        Returns:
            Tangent vectors at ``exp(point, direction)``, with the broadcast shape of the
            arguments.

        Raises:
            ValueError: If ``point`` is not a frame, a vector is far from tangent or, for
                subspaces, from horizontal, or a direction of frames is longer than 1,000.

        Example:
            >>> import numpy as np
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(2, 1)
            >>> step = np.array([[0], [np.pi / 3]])
            >>> manifold.parallel_transport([[1], [0]], step, [[0], [1]]).T.round(3)
            array([[-0.866,  0.5  ]])
        """
        U, D, X = self._space.validate_arguments(
            point=point, direction=direction, tangent_vector=tangent_vector
        )
        geometry = self._grassmann if check_bool("subspace", subspace) else self._stiefel
        return geometry.parallel_transport(U, D, X)

    def inverse_retraction(self, point_a: ArrayLike, point_b: ArrayLike) -> NDArray[Any]:
        """Return the tangent vector ``X`` with ``retraction(point_a, X) = point_b``.

        For ``retraction="exp"`` this is ``log``.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.

        Returns:
            Tangent vectors at ``point_a``, with the broadcast shape of the arguments.

        Raises:
            ValueError: If an argument is not a frame, or the retraction cannot reach
                ``point_b``.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> manifold = CanonicalStiefel(2, 1)
            >>> manifold.inverse_retraction([[1], [0]], [[0.8], [0.6]])[1].round(12)
            array([0.75])
        """
        if self._retraction == "exp":
            return self.log(point_a, point_b)
        geometry, U, W = self._validate_pair(point_a, point_b, subspace=False)
        name = self._retraction
        invert = partial(retractions.invert_retraction, name, mass=geometry.mass)
        vector, in_range = geometry.call_with_point_pair(invert, U, W)
        if not in_range.all():
            raise ValueError(
                f"{arrays.format_item_name('point_b', ~in_range)} is outside the range of "
                f"the {self._retraction} retraction at point_a, or on its boundary. Use "
                "log, which reaches every frame, or align the frames first."
            )
        return vector

    def nearest_point(self, matrix: ArrayLike) -> NDArray[Any]:
        """Return the frame nearest to ``Y = matrix``: its polar factor ``Y (Yᴴ Y)^(−1/2)``.

        Under a mass ``E`` the Gram matrix is ``Yᴴ E Y``, which makes this
        Löwdin's orthonormalization.

        Args:
            matrix: A matrix of full rank with the shape of a point, or a stack of them.

        Returns:
            Points, with the shape of ``matrix``.

        Raises:
            ValueError: If ``matrix`` is rank deficient or not finite.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> CanonicalStiefel(2, 1).nearest_point([[3], [4]]).T
            array([[0.6, 0.8]])
        """
        (Y,) = self._space.validate_arguments(matrix=matrix)
        return self._stiefel.nearest_point(Y)

    def squared_dist(
        self, point_a: ArrayLike, point_b: ArrayLike, *, subspace: bool = False
    ) -> np.float64 | NDArray[np.float64]:
        """Return ``dist(point_a, point_b)**2``.

        Its Riemannian gradient in ``point_a`` is ``-2 * log(point_a, point_b)``.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            subspace: Work on the Grassmann manifold, with any bases of full rank.

        Returns:
            An ``np.float64`` for single points, or an array with the shape of the stack.

        Raises:
            ValueError: As ``log`` does.
            ConvergenceError: As ``log`` does.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> print(CanonicalStiefel(2, 1).squared_dist([[1], [0]], [[0], [1]]).round(4))
            2.4674
        """
        return self.dist(point_a, point_b, subspace=subspace) ** 2

    def squared_dist_hessian(
        self,
        point_a: ArrayLike,
        point_b: ArrayLike,
        tangent_vector: ArrayLike,
        *,
        subspace: bool = False,
    ) -> NDArray[Any]:
        """Apply the Riemannian Hessian of ``squared_dist`` in ``point_a`` to a vector.

        This is ``−2 ∇_X log(·, point_b)``, exactly, and ``2 X`` where the frames coincide.
        With ``subspace=True`` the vector is tangent at ``nearest_point(point_a)``.

        Args:
            point_a: A point, or a stack of them.
            point_b: A point, or a stack that broadcasts.
            tangent_vector: A tangent vector at ``point_a``, or a stack that broadcasts.
            subspace: Work on the Grassmann manifold, with any bases of full rank.

        Returns:
            Tangent vectors at ``point_a``, with the broadcast shape of the arguments.

        Raises:
            ValueError: As ``log``; for Dask arrays; if the vector is far from tangent; or
                if there is no Hessian, as after an exact sign flip.

        Example:
            >>> from stiefel_canonical import CanonicalStiefel
            >>> a, b, X = [[1], [0], [0]], [[0.6], [0.8], [0]], [[0], [0], [1]]
            >>> CanonicalStiefel(3, 1).squared_dist_hessian(a, b, X)[2].round(4)
            array([1.3909])
        """
        geometry = get_geometry(self, check_bool("subspace", subspace))
        start, end, vector = self._space.validate_arguments(
            point_a=point_a, point_b=point_b, tangent_vector=tangent_vector
        )
        # If any argument is a Dask array, all have been converted to one.
        arrays.check_in_memory("An argument", is_lazy=is_dask_array(start.values))
        U, W = geometry.validate_points(start), geometry.validate_points(end)
        checks.check_tangent(vector.name, U, vector.values, geometry.mass)
        geometry.check_connected("point_a and point_b", U, W)
        return geometry.squared_dist_hessian(*np.broadcast_arrays(U, W, vector.values))

    def _try_extension(self, routine: str, U: Any, X: Any) -> Array | None:
        """Bypass validation for two plain arrays. Invalid values give None, not errors."""
        shape, dtype, mass = self._space
        if mass is not None or not type(U) is type(X) is np.ndarray:
            return None
        is_valid = U.shape == X.shape == shape and U.dtype.char == X.dtype.char in "dfDF"
        return dispatch.try_extension(routine, U, X, dtype) if is_valid else None

    def _validate_pair(
        self, point_a: ArrayLike, point_b: ArrayLike, subspace: bool
    ) -> tuple[Geometry, Argument, Argument]:
        """Return the geometry that ``subspace`` selects, and both points as arguments."""
        U, W = self._space.validate_arguments(point_a=point_a, point_b=point_b)
        subspace = subspace is not False and check_bool("subspace", subspace)
        return self._grassmann if subspace else self._stiefel, U, W

    def _sample_gaussian(self, shape: tuple[int, ...]) -> Array:
        sample: Array = np.random.normal(size=shape)
        if self._dtype is complex:
            sample = sample + 1j * np.random.normal(size=shape)
        mass = self._space.mass
        return sample if mass is None else mass.whiten(sample)


class CanonicalStiefel(CanonicalStiefelBase):
    """Real ``n × p`` matrices with orthonormal columns, under the canonical metric.

    The metric is ``<X, Y>_U = tr(Xᵀ (I − ½ U Uᵀ) Y)``. A point is an ``(n, p)`` array,
    or ``(k, n, p)`` for ``k > 1``. Further leading axes make a stack, over which the
    methods broadcast. The methods that optimizers call in their inner loops, such as
    ``norm``, ``projection`` and ``retraction``, skip most validation.

    For ``p = 1`` this is the sphere. For ``p = n`` it is the orthogonal group, whose
    distances are those of Pymanopt's ``SpecialOrthogonalGroup`` divided by √2.

    Args:
        n: The number of rows.
        p: The number of columns, at most ``n``.
        k: The number of factors in the product manifold.
        retraction: ``"qr"``, ``"polar"``, ``"cayley"`` or ``"exp"``.
        mass: A Hermitian positive definite ``E``: ``n`` weights, or a dense or SciPy sparse
            ``n × n`` matrix. Frames then satisfy ``Uᴴ E U = I``, and in every formula
            a product ``Xᴴ Y`` over the rows denotes ``Xᴴ E Y``.

    Attributes:
        n: The number of rows.
        p: The number of columns.
        k: The number of factors.
        dim: The real dimension of the manifold.

    Raises:
        ValueError: If a size, the retraction or the mass is invalid.

    Warns:
        AccuracyWarning: If the mass is nearly singular.

    References:
        R. Zimmermann, *A matrix-algebraic algorithm for the Riemannian logarithm on the
        Stiefel manifold under the canonical metric*, SIAM J. Matrix Anal. Appl. 38
        (2017).

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import CanonicalStiefel
        >>> manifold = CanonicalStiefel(4, 2)
        >>> print(manifold.dist(np.eye(4, 2), -np.eye(4, 2)).round(5))
        3.14159
    """

    _dtype = float


class ComplexCanonicalStiefel(CanonicalStiefelBase):
    """Complex ``n × p`` matrices with orthonormal columns, under the canonical metric.

    The metric is ``<X, Y>_U = Re tr(Xᴴ (I − ½ U Uᴴ) Y)``. Arguments, shapes and methods
    are those of ``CanonicalStiefel``. Real input is accepted, and results are complex.

    Example:
        >>> import numpy as np
        >>> from stiefel_canonical import ComplexCanonicalStiefel
        >>> manifold = ComplexCanonicalStiefel(3, 1)
        >>> print(manifold.dist(np.eye(3, 1), np.exp(1j) * np.eye(3, 1)).round(5))
        0.70711
    """

    _dtype = complex


def get_geometry(manifold: object, subspace: bool = False) -> Geometry:
    """Return the Grassmann geometry of ``manifold`` if ``subspace``, else the Stiefel."""
    if not isinstance(manifold, CanonicalStiefelBase):
        raise TypeError(
            "manifold must be a CanonicalStiefel or a ComplexCanonicalStiefel from "
            f"stiefel_canonical, not {type(manifold)}. Construct one with the same n and p."
        )
    return manifold._grassmann if subspace else manifold._stiefel


def copy_as_base_class(manifold: CanonicalStiefelBase) -> CanonicalStiefelBase:
    """Copy ``manifold`` without its subclass, which might not be picklable."""
    cls = ComplexCanonicalStiefel if manifold._dtype is complex else CanonicalStiefel
    copy = cls(manifold._n, manifold._p, k=manifold._k)
    copy._init_geometries(manifold._space.mass)
    return copy


def _evaluate_geodesic(geodesics: Geodesics, t: ArrayLike) -> NDArray[Any]:
    return geodesics.evaluate(arrays.to_finite_float_array("t", t))
