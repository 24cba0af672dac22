"""The Stiefel and Grassmann geometries, as two classes with the same interface.

Both represent a point by a frame. A public function selects one from ``subspace``.
Arguments already have a valid shape and dtype.

Methods that take arrays require nearly orthonormal matrices. They detect others in Gram
matrices that they compute anyway, and raise ``OffManifoldError``. Only then do
``call_with_point_pair`` and ``call_with_tangent_vectors`` validate the arguments, which
either raises a specific error or returns frames for a retry.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from typing import ClassVar, Self

import numpy as np

from .._core.coordinate_differentials import NoDerivativeError
from .._core.iteration import LogOptions
from .._core.matrices import Array, flatten_stack, inner, polar_factor, sym
from .._errors import ConvergenceError
from .._geometry import dispatch, exponential, grassmann, linearizations, logarithm, metric
from .._geometry.coordinates import AccuracyLevel
from .._geometry.frames import OffManifoldError
from .._geometry.linearizations import LinearizedLog
from .._tall_arrays import products
from .._tall_arrays.mass import Mass
from .._validation import checks
from .._validation.arrays import Argument, find_first_index
from .._validation.manifold_spec import ManifoldSpec

type _LogSolver[T] = Callable[[Array, Array, Mass | None], T]
_get_values = attrgetter("values")


class Geometry(ABC):
    """The interface that means, interpolation and derivatives use."""

    #: Whether a frame only represents its column space, so that its basis is arbitrary.
    is_quotient: ClassVar[bool]
    #: Upper bound on the rotation angle of a shortest geodesic.
    cut_angle: ClassVar[float]
    #: Accuracy that a set's compressed coordinates need for distances and for means.
    distance_accuracy: ClassVar[AccuracyLevel]
    mean_accuracy: ClassVar[AccuracyLevel]
    #: Hint appended to the cut locus error message.
    _cut_locus_hint: ClassVar[str]

    def __init__(self, space: ManifoldSpec) -> None:
        self.space = space
        self.mass = space.mass

    def call_with_point_pair[T](
        self, function: Callable[[Array, Array], T], start: Argument, end: Argument
    ) -> T:
        """Return ``function(start, end)``. Validate and retry on ``OffManifoldError``."""
        try:
            return function(start.values, end.values)
        except OffManifoldError:
            pass
        U, W = self.validate_points(start), self.validate_points(end)
        self.check_connected(f"{start.name} and {end.name}", U, W)
        return function(U, W)

    def call_with_tangent_vectors(
        self, function: Callable[..., Array], point: Argument, *vectors: Argument
    ) -> Array:
        """Return ``function(point, *vectors)``. Validate and retry if off the manifold."""
        arrays = tuple(map(_get_values, vectors))
        try:
            return function(point.values, *arrays)
        except OffManifoldError:
            pass
        U = self.validate_points(point)
        for vector in vectors:
            checks.check_tangent(vector.name, U, vector.values, self.mass)
        return function(U, *arrays)

    def with_space(self, space: ManifoldSpec) -> Self:
        """Return a geometry of the same class for ``space``."""
        return type(self)(space)

    @abstractmethod
    def validate_points(self, point: Argument) -> Array:
        """Return the frames that ``point`` represents, or raise ``ValueError``."""

    @abstractmethod
    def log(self, U: Array, W: Array) -> Array:
        """Return the velocity of a geodesic from ``U`` that reaches ``W`` at time 1."""

    @abstractmethod
    def dist(self, U: Array, W: Array) -> Array:
        """Return the length of the geodesic from ``U`` to ``W``."""

    @abstractmethod
    def dist_and_log(self, U: Array, W: Array) -> tuple[Array, Array]:
        """Return ``dist(U, W)`` and ``log(U, W)`` for in-memory arrays."""

    @abstractmethod
    def geodesic(self, U: Array, W: Array) -> Sequence[Array]:
        """Return a basis and a generator of the geodesic from ``U`` to ``W``."""

    @abstractmethod
    def parallel_transport(self, point: Argument, D: Argument, vector: Argument) -> Array:
        """Transport ``vector`` along the geodesic to ``exp(point, D)``."""

    @abstractmethod
    def linearize_log(self, U: Array, W: Array, X: Array | None = None) -> LinearizedLog:
        """Linearize ``log`` at validated, equal-shape stacks. ``X`` is its known value."""

    @abstractmethod
    def project_tangent(self, U: Array, Z: Array) -> Array:
        """Project ``Z`` onto the tangent space of this geometry at ``U``."""

    @abstractmethod
    def align_representative(self, U: Array, reference: Array) -> Array:
        """Return the representative of the point ``U`` that is nearest to ``reference``."""

    @abstractmethod
    def is_disconnected(self, U: Array, W: Array) -> Array:
        """Return a boolean mask that is True where no geodesic joins ``U`` and ``W``."""

    def exp(self, U: Array, X: Array) -> Array:
        """Return ``exp_U(X)``. Grassmann geodesics are horizontal Stiefel geodesics."""
        return exponential.exp(U, X, self.mass)

    def midpoint(self, U: Array, W: Array) -> Array:
        """Return the midpoint of the geodesic from ``U`` to ``W``."""
        if self.is_quotient or dispatch.can_use_extension(U, W, self.mass):
            return self.exp(U, 0.5 * self.log(U, W))
        columns, L = self.geodesic(U, W)  # This avoids a pass over the rows.
        geodesics = exponential.Geodesics.from_generator(columns, L, U.shape[-1])
        return geodesics.evaluate(np.array(0.5))

    def inner_product(self, U: Array, X: Array, Y: Array) -> Array:
        """Return the canonical inner product, summed over the factors of a product."""
        values = metric.inner_product(U, X, Y, self.mass)
        return values.sum(axis=-1) if len(self.space.shape) == 3 else values

    def norm(self, U: Array, X: Array) -> Array:
        """Return the canonical norm of ``X`` at ``U``."""
        return self.inner_product(U, X, X) ** 0.5

    def projection(self, U: Array, Z: Array) -> Array:
        """Project ``Z`` onto the tangent space of the Stiefel manifold at ``U``."""
        return metric.projection(U, Z, self.mass)

    def nearest_point(self, matrix: Argument) -> Array:
        """Return the polar factor of ``matrix``, or raise if it is not unique."""
        return checks.compute_unique_polar_factor(matrix, self.mass)

    def combine_factor_lengths(self, lengths: Array) -> Array:
        """Combine per-factor ``lengths`` into the length in the product manifold."""
        if len(self.space.shape) == 2:
            return lengths[()]
        return (lengths**2).sum(axis=-1) ** 0.5

    def check_connected(self, pair_name: str, U: Array, W: Array) -> None:
        """Raise unless geodesics join ``U`` and ``W``. The message names ``pair_name``."""
        mask = self.is_disconnected(U, W)
        if mask.any():
            location = f", at index {list(find_first_index(mask))}," if mask.ndim else ""
            raise ValueError(
                f"{pair_name}{location} have opposite determinants. For p = n the real "
                "manifold has two components, and no geodesic joins them. Pass NumPy "
                "frames through align, flip the sign of one column, or use "
                "ComplexCanonicalStiefel. Inside a cost, work with the first n - 1 columns "
                "on CanonicalStiefel(n, n - 1). They determine a rotation, and have its "
                "distances."
            )

    def check_same_component(self, frames: Array, labels: Array) -> None:
        """Raise unless geodesics join all ``frames``, which are ``points[labels]``."""
        is_disconnected = self.is_disconnected(frames[0], frames)
        if is_disconnected.any():
            i = find_first_index(is_disconnected)[0]
            pair_name = f"points[{labels[0]}] and points[{labels[i]}]"
            self.check_connected(pair_name, frames[0], frames[i])

    def squared_dist_hessian(self, U: Array, W: Array, X: Array) -> Array:
        """Return ``−2 ∇_X log(·, W)`` for validated stacks of one shape."""
        shape = X.shape
        with self.translate_cut_locus_error(shape[:-2]):
            log = self.linearize_log(U, W)
            U, X = flatten_stack(U), self.projection(flatten_stack(U), flatten_stack(X))
            X *= -2
            log_derivative = log.jvp((X, None))
        velocity = log.compute_velocity()
        product = metric.covariant_derivative(U, X, velocity, log_derivative, self.mass)
        return product.reshape(shape)

    @contextmanager
    def translate_cut_locus_error(self, stack_shape: tuple[int, ...]) -> Iterator[None]:
        """Convert ``NoDerivativeError`` to a ``ValueError`` with the index of the pair."""
        try:
            yield
        except NoDerivativeError as error:
            index = list(find_first_index(error.pair_mask.reshape(stack_shape)))
            location = f"at index {index}" if index else "here"
            raise ValueError(
                "log has no derivative, and squared_dist no Hessian, where point_b is on "
                f"the cut locus of point_a, as it is {location}. {self._cut_locus_hint}"
            ) from None


class StiefelGeometry(Geometry):
    """Frames, under the canonical metric."""

    is_quotient = False
    cut_angle = np.pi
    distance_accuracy = AccuracyLevel.DISTANCES
    mean_accuracy = AccuracyLevel.GEODESICS
    _cut_locus_hint = (
        "The geodesic rotates some direction by π, as after a sign flip, or is one of a "
        "family of equal length. Align the frames first, with align, or use subspace=True "
        "if only their spans matter."
    )

    def validate_points(self, point: Argument) -> Array:
        """Reorthonormalize ``point`` if it is nearly orthonormal, and otherwise raise."""
        return checks.validate_frames(point, self.mass)

    def log(self, U: Array, W: Array) -> Array:
        """Compute ``log(U, W)`` by Zimmermann's iteration."""
        return self._call_log_solver(logarithm.log, U, W)[1]

    def dist_and_log(self, U: Array, W: Array) -> tuple[Array, Array]:
        """Return the distance and the logarithm from one run of the iteration."""
        distances, vectors = self._call_log_solver(logarithm.log, U, W)
        return self.combine_factor_lengths(distances), vectors

    def dist(self, U: Array, W: Array) -> Array:
        """Return the canonical norm of ``log(U, W)``."""
        return self.combine_factor_lengths(self._call_log_solver(logarithm.dist, U, W))

    def geodesic(self, U: Array, W: Array) -> Sequence[Array]:
        """Return the basis and the generator that the iteration computes."""
        return self._call_log_solver(logarithm.factorize_geodesic, U, W)

    def parallel_transport(self, point: Argument, D: Argument, vector: Argument) -> Array:
        """Integrate the equation of parallel transport."""
        transport = partial(exponential.parallel_transport, mass=self.mass)
        return self.call_with_tangent_vectors(transport, point, D, vector)

    def linearize_log(self, U: Array, W: Array, X: Array | None = None) -> LinearizedLog:
        """Linearize ``log`` at ``(U, W)``, solving for the geodesics if ``X`` is None."""
        if X is None:
            factorize = partial(logarithm.factorize_geodesic, reorthonormalize=True)
            F, L = self._call_log_solver(factorize, U, W)
        else:
            F, L = exponential.factorize_geodesic(U, X, self.mass)
        F, L = map(flatten_stack, (F, L))
        p = U.shape[-1]
        return linearizations.LinearizedStiefelLog.from_generator(F, L, p, self.mass)

    def project_tangent(self, U: Array, Z: Array) -> Array:
        """Return ``Z − U sym(Uᴴ Z)``."""
        return Z - U @ sym(self.space.gram(U, Z))

    def align_representative(self, U: Array, reference: Array) -> Array:
        """Return ``U``, since a Stiefel point has a unique representative."""
        return U

    def is_disconnected(self, U: Array, W: Array) -> Array:
        """Return a mask, True where real square ``U``, ``W`` have opposite determinants."""
        if not self.space.has_two_components:
            return np.zeros((), bool)
        return np.linalg.det(self.space.gram(U, W)) < 0

    def log_with_diagnostics(
        self, U: Array, W: Array, options: LogOptions
    ) -> logarithm.LogDiagnostics:
        """Return the logarithms with their diagnostics. Raise if one did not converge."""
        solve = partial(logarithm.log_with_diagnostics, options=options)
        result = self._call_log_solver(solve, U, W)
        if result.converged.all():
            return result
        index = find_first_index(~result.converged)
        residual = float(result.residual[index])
        location = f" for the pair at index {list(index)}" if index else ""
        raise ConvergenceError(
            f"The logarithm did not converge{location}: ‖C‖ is still {residual:.2e}. Call "
            "solve_log with method='auto' and a larger max_iterations, tolerance or "
            "starts.",
            result.tangent_vector,
            residual,
            index or None,
        ) from None

    def _call_log_solver[T](self, function: _LogSolver[T], U: Array, W: Array) -> T:
        """Call the log solver ``function``. Raise ``ConvergenceError`` on failure."""
        try:
            return function(U, W, self.mass)
        except logarithm.NotConvergedError as error:
            self.log_with_diagnostics(U, W, LogOptions())
            raise ConvergenceError(
                "The logarithm did not converge. Call solve_log with a larger "
                "max_iterations, tolerance or starts."
            ) from error


class GrassmannGeometry(Geometry):
    """Subspaces, each represented by any basis of full rank."""

    is_quotient = True
    cut_angle = np.pi / 2
    distance_accuracy = AccuracyLevel.ANGLES
    mean_accuracy = AccuracyLevel.DISTANCES
    _cut_locus_hint = (
        "A principal angle between the spans is π/2, so that no single geodesic is the "
        "shortest. Start from a span that overlaps the other in all its directions."
    )

    def validate_points(self, point: Argument) -> Array:
        """Return the polar factors of ``point``, or raise if it is rank deficient."""
        return checks.validate_bases(point, self.mass)

    def log(self, U: Array, W: Array) -> Array:
        """Return the horizontal vector at the polar factor of ``U``."""
        return grassmann.log(U, W, self.mass)

    def dist(self, U: Array, W: Array) -> Array:
        """Return the norm of the principal angles."""
        return self.combine_factor_lengths(grassmann.dist(U, W, self.mass))

    def dist_and_log(self, U: Array, W: Array) -> tuple[Array, Array]:
        """Return ``‖X‖`` and ``X = log(U, W)``. The horizontal metric is Euclidean."""
        X = self.log(U, W)
        squares = inner(X, products.apply_mass(X, self.mass))
        return self.combine_factor_lengths(np.sqrt(np.abs(squares))), X

    def geodesic(self, U: Array, W: Array) -> Sequence[Array]:
        """Return the horizontal geodesic from the polar factor of ``U``."""
        return exponential.factorize_geodesic(U, self.log(U, W), self.mass)

    def parallel_transport(self, point: Argument, D: Argument, vector: Argument) -> Array:
        """Transport horizontal ``vector`` in closed form from ``point``'s polar factor."""
        U = self.validate_points(point)
        for X in (D, vector):
            checks.check_horizontal(X.name, U, X.values, self.mass)
        return grassmann.parallel_transport(U, D.values, vector.values, self.mass)

    def linearize_log(self, U: Array, W: Array, X: Array | None = None) -> LinearizedLog:
        """Linearize the closed-form logarithm at ``(U, W)``."""
        U, W = map(flatten_stack, (U, W))
        return linearizations.LinearizedGrassmannLog.from_frames(U, W, self.mass)

    def project_tangent(self, U: Array, Z: Array) -> Array:
        """Return the horizontal part ``Z − U Uᴴ Z``."""
        return Z - U @ self.space.gram(U, Z)

    def align_representative(self, U: Array, reference: Array) -> Array:
        """Rotate ``U`` toward ``reference`` by orthogonal Procrustes alignment."""
        return products.multiply_add(U, polar_factor(self.space.gram(U, reference)))

    def is_disconnected(self, U: Array, W: Array) -> Array:
        """Return False, since the Grassmann manifold is connected."""
        return np.zeros((), bool)
