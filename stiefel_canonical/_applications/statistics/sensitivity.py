"""The derivative of the Karcher mean, by the implicit function theorem.

The mean ``μ`` solves ``F = Σ wᵢ log(μ, Wᵢ) = 0``. So ``H dμ = dF``, where ``dF`` is the
change of ``F`` at a fixed ``μ``, and ``H`` is the Hessian of half the variance. That is
self-adjoint in the metric, and positive definite at a strict minimum, so conjugate
gradients apply.

Each product with ``H`` would itself need conjugate gradients, for the rotation ``zᵢ`` of
each logarithm's completion. So these are unknowns of one larger system instead. Its matrix
is the joint Hessian in ``μ`` and the completions, and ``H`` is its Schur complement.

Frames have shape ``(groups, N, …)``, and means and their tangent vectors
``(groups, 1, …)``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core import matrices
from ..._core.matrices import TINY, Array, adjoint, flatten_stack, scale_stack, skew, sym
from ..._geometry import metric
from ..._geometry.coordinates import AccuracyLevel, compress_frames, should_compress
from ..._geometry.polar import PolarDecomposition
from ..._tall_arrays import products
from .objective import Objective

#: Conjugate gradients stop at this relative residual, or fail after this many steps.
_HESSIAN_TOLERANCE = 1e-9
_MAX_HESSIAN_STEPS = 500
#: The rounding error of a tangent projection, relative to the norm of its input.
_PROJECTION_NOISE = 1e-13
#: ``H`` is the identity for coincident points. It counts as singular below this curvature.
_MIN_HESSIAN_CURVATURE = 1e-6
#: Bounds on the sectional curvature of both geometries, by scalar type.
_MAX_SECTIONAL_CURVATURE: dict[type, float] = {float: 2.0, complex: 4.0}
#: With more columns, lifting the gradients is slower than solving without compression.
_MAX_COORDINATE_COLUMNS = 700

NO_STRICT_MINIMUM_MESSAGE = (
    "The mean has no derivative at these points, since it is not a strict minimum of a "
    "smooth variance. The points are too widely spread or symmetric, or one is on the cut "
    "locus of the mean. Pass the frames through align first, or use subspace=True if only "
    "their spans matter."
)


class _JointVector(NamedTuple):
    """Tangent vectors ``X`` at the means, and rotations ``z`` of the log completions."""

    X: Array
    #: Of shape ``(groups, N, factors, q, q)``.
    z: Array

    def add_scaled(self, factors: Array, other: _JointVector) -> _JointVector:
        """Return ``self + factors * other``, with one factor for each group."""
        X, z = scale_stack(factors, other.X), scale_stack(factors, other.z)
        return _JointVector(self.X + X, self.z + z)


class MeanDifferential:
    """The differential of each group's mean with respect to its frames and weights."""

    def __init__(self, objective: Objective, mean: Array) -> None:
        """Linearize the logarithms once. ``objective.weights`` sums to 1 in each group."""
        geometry, frames, weights = objective.geometry, objective.frames, objective.weights
        self.geometry = geometry
        self.mean = mean
        self.weights = weights
        self.frames = frames
        self.shape = frames.shape
        # The anchor of each group is its largest-weight frame.
        self.anchor_index = np.arange(len(frames)), weights.argmax(axis=1), None
        # The logarithm of a point with weight 0 may not be differentiable.
        is_used = (weights > 0).reshape(weights.shape + (1,) * len(geometry.space.shape))
        targets = np.where(is_used, frames, mean)
        distances, logs = geometry.dist_and_log(mean, targets)
        self.linearized_logs = geometry.linearize_log(
            self._repeat_per_frame(mean), flatten_stack(targets), flatten_stack(logs)
        )
        if not self._is_convex(distances):
            # A later right-hand side might be orthogonal to a direction of zero curvature,
            # so the Hessian is first tested on a seeded pseudorandom one.
            probe = matrices.make_seeded_random(2, *mean.shape)
            is_complex = mean.dtype.kind == "c"
            self._solve_hessian(probe[0] + 1j * probe[1] if is_complex else probe[0])

    def jvp(self, d_frames: Array | None, d_weights: Array | None) -> Array:
        """Return the tangent of the means. ``d_weights`` applies before normalization."""
        dF = np.zeros_like(self.mean)
        if d_frames is not None:
            d_logs = self.linearized_logs.jvp((None, flatten_stack(d_frames)))
            dF += self._average_samples(d_logs)
        if d_weights is not None:
            logs = self.geometry.log(self.mean, self.frames)
            dF += scale_stack(d_weights, logs).sum(axis=1, keepdims=True)
        X = self._solve_hessian(dF)
        if not self.geometry.is_quotient:
            return X
        # The basis of the mean is the nearest to the anchor W, so μᴴ W stays Hermitian.
        gram = self.geometry.space.gram
        W = self.frames[self.anchor_index]
        C = gram(X, W)
        if d_frames is not None:
            C += gram(self.mean, d_frames[self.anchor_index])
        return X + self.mean @ self._solve_rotation(C)

    def vjp(self, G: Array, argnums: Sequence[int]) -> list[Array]:
        """Return the Euclidean gradient for each of ``argnums``: 0 is frames, 1 is weights.

        The gradient with respect to the frames is zero in all normal directions.
        """
        mass = self.geometry.mass
        mean = self.mean
        basis_gradient: Array | float = 0.0
        if self.geometry.is_quotient:
            T = self._solve_rotation(products.gram(mean, G))
            G = G + products.apply_mass(self.frames[self.anchor_index] @ adjoint(T), mass)
            basis_gradient = products.apply_mass(mean @ T, mass)
        solution = self._solve_hessian(metric.convert_gradient(mean, G, mass))
        Z = metric.apply_metric(mean, solution, mass)
        return [
            self._vjp_frames(Z, basis_gradient) if i == 0 else self._vjp_weights(Z)
            for i in argnums
        ]

    def _vjp_frames(self, Z: Array, basis_gradient: Array | float) -> Array:
        cotangents = scale_stack(self.weights, np.broadcast_to(Z, self.shape))
        (gradients,) = self.linearized_logs.vjp(flatten_stack(cotangents), [1])
        gradients = gradients.reshape(self.shape)
        if not self.geometry.is_quotient:
            return gradients
        gradients[self.anchor_index] += basis_gradient
        polar = PolarDecomposition(self.frames, self.frames, self.geometry.mass)
        return polar.vjp(gradients)

    def _vjp_weights(self, Z: Array) -> Array:
        terms = (Z.conj() * self.geometry.log(self.mean, self.frames)).real
        return terms.reshape(*self.weights.shape, -1).sum(axis=-1)

    def _average_samples(self, vectors: Array) -> Array:
        terms = scale_stack(self.weights, vectors.reshape(self.shape))
        return terms.sum(axis=1, keepdims=True)

    def _repeat_per_frame(self, X: Array) -> Array:
        """Broadcast ``X`` to the shape of ``frames``, and flatten the batch axes."""
        return flatten_stack(np.broadcast_to(X, self.shape))

    def _apply_hessian(self, u: _JointVector) -> _JointVector:
        z = u.z.reshape(math.prod(u.z.shape[:3]), *u.z.shape[3:])
        d_logs, dC = self.linearized_logs.unconstrained_jvp(self._repeat_per_frame(u.X), z)
        # The connection term is linear in F, so it is zero at the mean.
        X = -self.geometry.project_tangent(self.mean, self._average_samples(d_logs))
        return _JointVector(X, dC.reshape(u.z.shape))

    def _inner_product(self, u: _JointVector, v: _JointVector) -> Array:
        """Return the inner products in which the joint Hessian is self-adjoint."""
        z_terms = np.einsum("gn,gnkij,gnkij->g", self.weights, u.z.conj(), v.z).real
        return self.geometry.inner_product(self.mean, u.X, v.X)[:, 0] + z_terms / 2

    def _is_convex(self, distances: Array) -> bool:
        """Return whether the Hessian comparison theorem proves ``H`` positive definite."""
        curvature = _MAX_SECTIONAL_CURVATURE[self.geometry.space.dtype]
        angles = math.sqrt(curvature) * distances + TINY
        bounds = (self.weights * angles / np.tan(angles)).sum(axis=1)
        return bool((angles < np.pi).all() and (bounds > _MIN_HESSIAN_CURVATURE).all())

    def _solve_hessian(self, Z: Array) -> Array:
        """Solve ``H X = B`` for each group, where ``B`` is the tangent part of ``Z``."""
        q = self.linearized_logs.completion_size
        factor_count = math.prod(self.shape[2:-2])
        z = np.zeros((*self.weights.shape, factor_count, q, q), Z.dtype)
        solution = _JointVector(np.zeros_like(Z), z)
        residual = direction = _JointVector(self.geometry.project_tangent(self.mean, Z), z)
        residual_sq = direction_sq = self._inner_product(residual, residual)
        noise = _PROJECTION_NOISE * self.geometry.norm(self.mean, Z)[:, 0]
        tolerance_sq = _HESSIAN_TOLERANCE**2 * residual_sq + noise**2
        for _ in range(_MAX_HESSIAN_STEPS):
            active = residual_sq > tolerance_sq
            if not active.any():
                nan_factors = np.where(np.isfinite(tolerance_sq), 1, np.nan)
                return scale_stack(nan_factors, solution.X)
            image = self._apply_hessian(direction)
            curvature = self._inner_product(direction, image)
            if (curvature <= _MIN_HESSIAN_CURVATURE * direction_sq)[active].any():
                break
            alpha = np.divide(residual_sq, curvature, out=np.zeros(len(Z)), where=active)
            solution = solution.add_scaled(alpha, direction)
            residual = residual.add_scaled(-alpha, image)
            previous_sq = residual_sq
            residual_sq = self._inner_product(residual, residual)
            beta = np.divide(residual_sq, previous_sq, out=np.zeros(len(Z)), where=active)
            direction = residual.add_scaled(beta, direction)
            # The residual is orthogonal to the previous direction.
            direction_sq = residual_sq + beta**2 * direction_sq
        raise ValueError(NO_STRICT_MINIMUM_MESSAGE)

    def _solve_rotation(self, C: Array) -> Array:
        """Solve ``Ω S + S Ω = C − Cᴴ``, with ``S = μᴴ W`` and ``W`` the anchor frame."""
        S = self.geometry.space.gram(self.mean, self.frames[self.anchor_index])
        values, R = np.linalg.eigh(sym(S))
        sums = values[..., None] + values[..., None, :]
        return R @ (2 * skew(adjoint(R) @ C @ R) / sums) @ adjoint(R)


def mean_vjp(
    objective: Objective, mean: Array, G: Array, argnums: Sequence[int]
) -> list[Array]:
    """Apply ``MeanDifferential.vjp``, in coordinates if the frames are tall."""
    geometry, frames, weights = objective.geometry, objective.frames, objective.weights
    frame_count = frames.shape[1]
    column_count = frame_count * frames.shape[-1]
    is_tall = should_compress(frame_count, geometry.space.shape, geometry.mean_accuracy)
    if not (is_tall and column_count <= _MAX_COORDINATE_COLUMNS and np.isfinite(G).all()):
        return MeanDifferential(objective, mean).vjp(G, argnums)
    objectives = (Objective(geometry, W, w) for W, w in zip(frames, weights, strict=True))
    groups = zip(objectives, mean, G, strict=True)
    results = [_vjp_in_coordinates(*group, argnums) for group in groups]
    if len(results) == 1:  # Avoid a copy as large as frames.
        return [gradient[None] for gradient in results[0]]
    return [np.stack(gradients) for gradients in zip(*results, strict=True)]


def _vjp_in_coordinates(
    objective: Objective, mean: Array, G: Array, argnums: Sequence[int]
) -> list[Array]:
    """Compute one group's VJP in a basis of ``mean``, ``frames`` and ``E⁻¹ G``.

    The gradients do not depend on directions outside the span of those columns.
    """
    geometry, frames, weights = objective.geometry, objective.frames, objective.weights
    space, mass = geometry.space, geometry.mass
    # compress_frames needs a vector of about unit norm. Dividing by max_entry first
    # prevents overflow and underflow in that norm.
    max_entry = np.abs(G).max() or 1.0
    vector = G / max_entry if mass is None else mass.solve(G / max_entry)
    norm = space.compute_max_norms(vector)[0] or 1.0
    level = AccuracyLevel.DERIVATIVES
    coordinates, lift = compress_frames([*mean, *frames], vector / norm, mass, level)

    reduced_geometry = geometry.with_space(space.with_row_count(coordinates.shape[-2]))
    reduced_mean, points, cotangent = np.split(coordinates[None], [1, -1], axis=1)
    reduced_objective = Objective(reduced_geometry, points, weights[None])
    differential = MeanDifferential(reduced_objective, reduced_mean)
    gradients = [max_entry * norm * X[0] for X in differential.vjp(cotangent, argnums)]
    pairs = zip(argnums, gradients, strict=True)
    return [products.apply_mass(lift.vectors(X), mass) if i == 0 else X for i, X in pairs]
