"""Differentiation rules for a manifold's maps, extended to nearly orthonormal matrices.

Each such matrix, or for subspaces any basis, is replaced by its polar factor. So each
derivative is the geometry's, chained with the polar factor's. The arguments of a rule are
stacks of one shape. ``saved`` contains them, followed by any residual.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from .._core.matrices import Array, flatten_stack, scale_stack
from .._geometry import metric
from .._geometry.exponential import compute_end_velocity
from .._geometry.grassmann import compute_reverse_log
from .._geometry.linearizations import LinearizedExp, LinearizedLog
from .._geometry.polar import PolarDecomposition
from .._manifold.geometries import Geometry
from .._tall_arrays.products import apply_mass
from .._validation import checks
from .._validation.arrays import Argument
from .._validation.manifold_spec import ManifoldSpec
from . import rules
from .rules import Argnums, Arrays, ArraySpec, Rule, SecondDerivative, Tangents

#: Step size of the central difference of a first derivative. Truncation and rounding errors
#: are then both about 1e-10.
_SECOND_ORDER_STEP = 1e-5

type _Polars = list[PolarDecomposition]


class RuleFactory(NamedTuple):
    """Builds the rules of one geometry, for the arguments of one call."""

    geometry: Geometry
    #: The arguments' names and precisions. Their values are passed to the rules.
    arguments: Sequence[Argument]
    #: True inside a central difference, whose step may exceed the validation tolerance.
    is_perturbed: bool = False

    @classmethod
    def from_arguments(cls, geometry: Geometry, *arguments: Argument) -> Self:
        """Keep only the metadata of ``arguments``, since a rule outlives its tracers."""
        return cls(geometry, [argument.with_values(None) for argument in arguments])

    @property
    def space(self) -> ManifoldSpec:
        """The shape, dtype and mass of the manifold's points."""
        return self.geometry.space

    @property
    def _point_spec(self) -> ArraySpec:
        return ArraySpec(self.space.shape, self.space.dtype)

    @property
    def _residual_spec(self) -> ArraySpec:
        return self._point_spec._replace(is_residual=True)

    def make_mass_rule(self) -> Rule:
        """Return the rule for the product of the mass matrix with ``X``."""

        def matmat(X: Array) -> Arrays:
            return [apply_mass(X, self.space.mass)]

        specs = (self._point_spec,)
        return rules.LinearRule("the mass product", specs, specs, matmat, matmat)

    def make_polar_rule(self, function: Callable[[Argument], Array]) -> Rule:
        """Return the rule for ``function``, which computes a polar factor."""

        def evaluate(Y: Array) -> Arrays:
            U = function(*self._bind_values(Y))
            return [U.copy(), U.copy()]

        def decompose(saved: Arrays) -> PolarDecomposition:
            Y, U = self.space.prepare_arrays(*saved)
            return PolarDecomposition(Y, U, self.space.mass)

        def differentiate_jvp(saved: Arrays, u: Arrays, v: Arrays) -> Arrays:
            return [decompose(saved).compute_second_derivative(*u, *v)]

        def differentiate_vjp(saved: Arrays, _: Argnums, G: Array, v: Arrays) -> Arrays:
            (dY,) = v
            polar = decompose(saved)
            return [polar.differentiate_vjp(G, dY, polar.jvp(dY))]

        return rules.DifferentiableRule(
            "nearest_point",
            (self._point_spec,),
            (self._point_spec, self._residual_spec),
            evaluate,
            lambda saved, tangents: [decompose(saved).jvp(*tangents)],
            lambda saved, _, G: [decompose(saved).vjp(G)],
            SecondDerivative(differentiate_jvp, differentiate_vjp),
        )

    def make_exp_rule(self) -> Rule:
        """Return the rule for the exponential."""

        def evaluate(U: Array, X: Array) -> Arrays:
            arguments = self._bind_values(U, X)
            return [self.geometry.call_with_tangent_vectors(self.geometry.exp, *arguments)]

        def perturb(saved: Arrays, direction: Tangents) -> tuple[Tangents, Tangents]:
            point, _ = saved
            d_point, d_vector = direction
            return direction, [*self._rescale_tangents([point], [d_point]), d_vector]

        second = self._make_differences(RuleFactory._exp_jvp, RuleFactory._exp_vjp, perturb)
        specs = (self._point_spec,)
        derivatives = self._exp_jvp, self._exp_vjp, second
        return rules.DifferentiableRule("exp", 2 * specs, specs, evaluate, *derivatives)

    def make_log_rule(self) -> Rule:
        """Return the rule for the logarithm, whose residual is a copy of the result."""

        def evaluate(U: Array, W: Array) -> Arrays:
            points = self._bind_values(U, W)
            X = self.geometry.call_with_point_pair(self.geometry.log, *points)
            return [X, X.copy()]

        def perturb(saved: Arrays, direction: Tangents) -> tuple[Tangents, Tangents]:
            # Perturb the residual by its JVP. This avoids another solve, and both sides
            # follow the same geodesic. Their second-order errors are equal, and cancel.
            *points, X = saved
            with self.geometry.translate_cut_locus_error(X.shape[:-2]):
                polars, log = self._linearize_log(saved)
                (dX,) = _reshape_like(X, log.jvp(self._polar_jvps(polars, direction)))
            # Near a pole, this exponent balances truncation and rounding errors.
            distances = log.compute_pole_distance().reshape(X.shape[:-2])
            scales = distances.clip(max=1) ** (-2 / 3)
            tangents = self._rescale_tangents(points, direction)
            rescaled = [dY if dY is None else scale_stack(scales, dY) for dY in tangents]
            return [*direction, dX], [*rescaled, dX]

        inputs = 2 * (self._point_spec,)
        outputs = self._point_spec, self._residual_spec
        second = self._make_differences(RuleFactory._log_jvp, RuleFactory._log_vjp, perturb)
        derivatives = self._log_jvp, self._log_vjp, second
        return rules.DifferentiableRule("log", inputs, outputs, evaluate, *derivatives)

    def make_squared_dist_rule(self) -> Rule:
        """Return the rule for the squared distance, whose residual is the logarithm."""

        def evaluate(U: Array, W: Array) -> Arrays:
            geometry = self.geometry
            points = self._bind_values(U, W)
            distances, X = geometry.call_with_point_pair(geometry.dist_and_log, *points)
            return [np.asarray(distances**2), X]

        inputs = 2 * (self._point_spec,)
        outputs = rules.REAL_SCALAR, self._residual_spec
        derivatives = self._compute_gradients, self._apply_hessian
        return rules.ScalarRule("the distance", inputs, outputs, evaluate, *derivatives)

    def _exp_jvp(self, saved: Arrays, tangents: Tangents) -> Arrays:
        point, _ = saved
        d_point, d_vector = tangents
        polar, exp = self._linearize_exp(saved)
        (dU,) = self._polar_jvps([polar], [d_point])
        dX = None if d_vector is None else self._flatten(d_vector)
        return _reshape_like(point, exp.jvp((dU, dX)))

    def _exp_vjp(self, saved: Arrays, argnums: Argnums, G: Array) -> Arrays:
        polar, exp = self._linearize_exp(saved)
        cotangents = zip(argnums, exp.vjp(self._flatten(G), argnums), strict=True)
        return _reshape_like(G, *(polar.vjp(H) if i == 0 else H for i, H in cotangents))

    def _log_jvp(self, saved: Arrays, tangents: Tangents) -> Arrays:
        *_, X = saved
        with self.geometry.translate_cut_locus_error(X.shape[:-2]):
            polars, log = self._linearize_log(saved)
            return _reshape_like(X, log.jvp(self._polar_jvps(polars, tangents)))

    def _log_vjp(self, saved: Arrays, argnums: Argnums, G: Array) -> Arrays:
        with self.geometry.translate_cut_locus_error(G.shape[:-2]):
            polars, log = self._linearize_log(saved)
            cotangents = zip(argnums, log.vjp(self._flatten(G), argnums), strict=True)
        return _reshape_like(G, *(polars[i].vjp(H) for i, H in cotangents))

    def _compute_gradients(self, saved: Arrays, argnums: Argnums) -> Arrays:
        """Return ``−2 log`` at the endpoints ``argnums``, both from the same geodesic."""
        *points, log = saved
        mass = self.space.mass
        polars = self._decompose_points(*points[: max(argnums) + 1])
        X = self._flatten(log)
        logs = [X]
        if len(polars) == 2:
            U, W = (end.U for end in polars)
            if self.geometry.is_quotient:
                logs.append(compute_reverse_log(U, X, W, mass))
            else:
                logs.append(-compute_end_velocity(U, X, W, mass))
        gradients = (
            polars[i].tangent_vjp(metric.apply_metric(polars[i].U, logs[i], mass, -2))
            for i in argnums
        )
        return _reshape_like(log, *gradients)

    def _apply_hessian(self, saved: Arrays, argnums: Argnums, tangents: Tangents) -> Arrays:
        """Return the exact derivative of ``_compute_gradients`` along ``tangents``."""
        *_, residual = saved
        mass = self.space.mass
        products = []
        with self.geometry.translate_cut_locus_error(residual.shape[:-2]):
            polars, forward_log = self._linearize_log(saved)
            d_frames = self._polar_jvps(polars, tangents)
            for i in argnums:
                log = forward_log if i == 0 else forward_log.swap_endpoints()
                end, dY, dU = polars[i], tangents[i], d_frames[i]
                X = log.compute_velocity()
                dX = log.jvp((dU, d_frames[1 - i]))
                product = end.vjp(metric.apply_metric_derivative(end.U, X, dU, dX, mass))
                if dY is not None and dU is not None:
                    G = metric.apply_metric(end.U, X, mass)
                    product += end.differentiate_vjp(G, self._flatten(dY), dU)
                products.append(-2 * product)
        return _reshape_like(residual, *products)

    def _make_differences(
        self,
        jvp: Callable[[RuleFactory, Arrays, Tangents], Arrays],
        vjp: Callable[[RuleFactory, Arrays, Argnums, Array], Arrays],
        perturb: Callable[[Arrays, Tangents], tuple[Tangents, Tangents]],
    ) -> SecondDerivative:
        """Return central differences of the exact ``jvp`` and ``vjp``.

        ``perturb(saved, direction)`` returns the tangent of each array in ``saved``, and
        the same tangents at the scale of orthonormal frames, which determine the step size.
        """
        perturbed = self._replace(is_perturbed=True)
        shape = self.space.shape

        def differentiate(
            saved: Arrays, direction: Tangents, derivative: Callable[[Arrays], Arrays]
        ) -> Arrays:
            d_saved, rescaled = perturb(saved, direction)
            nonzero = [X for X in rescaled if X is not None]
            norms = [self.space.compute_max_norms(X.reshape(-1, *shape)) for X in nonzero]
            max_norms = np.max(norms, axis=0).reshape(nonzero[0].shape[: -len(shape)])
            is_valid = (max_norms > 0) & (max_norms < np.inf)
            steps = _SECOND_ORDER_STEP / np.where(is_valid, max_norms, np.inf)
            shifts = [
                0 if dX is None else scale_stack(steps, np.nan_to_num(dX)) for dX in d_saved
            ]
            upper = derivative([X + shift for X, shift in zip(saved, shifts, strict=True)])
            lower = derivative([X - shift for X, shift in zip(saved, shifts, strict=True)])
            factors = np.asarray(max_norms / (2 * _SECOND_ORDER_STEP))
            return [scale_stack(factors, A - B) for A, B in zip(upper, lower, strict=True)]

        return SecondDerivative(
            lambda saved, u, v: differentiate(saved, v, lambda x: jvp(perturbed, x, u)),
            lambda saved, argnums, G, v: differentiate(
                saved, v, lambda x: vjp(perturbed, x, argnums, G)
            ),
        )

    def _linearize_exp(self, saved: Arrays) -> tuple[PolarDecomposition, LinearizedExp]:
        point, X = saved
        (polar,) = self._decompose_points(point)
        return polar, LinearizedExp.from_step(polar.U, self._flatten(X), self.space.mass)

    def _linearize_log(self, saved: Arrays) -> tuple[_Polars, LinearizedLog]:
        *points, X = saved
        polars = self._decompose_points(*points)
        U, W = (polar.U for polar in polars)
        return polars, self.geometry.linearize_log(U, W, self._flatten(X))

    def _polar_jvps(self, polars: _Polars, tangents: Tangents) -> Tangents:
        pairs = zip(polars, tangents, strict=True)
        return [None if dY is None else end.jvp(self._flatten(dY)) for end, dY in pairs]

    def _rescale_tangents(self, points: Arrays, tangents: Tangents) -> Tangents:
        """Rescale the ``tangents`` of ``points`` to the scale of their polar factors."""
        return [
            None
            if dY is None
            else polar.scale_perturbation(self._flatten(dY)).reshape(dY.shape)
            for polar, dY in zip(self._decompose_points(*points), tangents, strict=True)
        ]

    def _decompose_points(self, *points: Array) -> _Polars:
        """Return the polar decompositions of ``points``, with one batch axis."""
        mass = self.space.mass
        polars = []
        for point in self._bind_values(*points):
            if self.is_perturbed:
                U = checks.validate_bases(Argument(point.name, point.values), mass)
            else:
                U = self.geometry.validate_points(point)
            Y = flatten_stack(point.values)
            U = Y if U is point.values else flatten_stack(U)
            polars.append(PolarDecomposition(Y, U, mass))
        return polars

    def _bind_values(self, *arrays: Array) -> list[Argument]:
        """Return the leading ``self.arguments`` with ``arrays`` as their values."""
        values = self.space.prepare_arrays(*arrays)
        return list(map(Argument.with_values, self.arguments, values, strict=False))

    def _flatten(self, X: Array) -> Array:
        return flatten_stack(*self.space.prepare_arrays(X))


def make_sqrt_rule(name: str, tolerance: float) -> Rule:
    """Return the square root's rule, with gradient 0 for roots up to ``tolerance``."""

    def evaluate(squares: Array) -> Arrays:
        return [np.asarray(np.sqrt(squares))]

    def compute_gradient(saved: Arrays, _: Argnums) -> Arrays:
        (squares,) = saved
        lengths = np.sqrt(squares)
        return [np.asarray(0.5 / np.where(lengths <= tolerance, np.inf, lengths))]

    def apply_hessian(saved: Arrays, _: Argnums, tangents: Arrays) -> Arrays:
        (squares,) = saved
        (d_squares,) = tangents
        lengths = np.sqrt(squares)
        if (lengths <= tolerance).any():
            raise ValueError(
                f"{name} has no second derivative at 0, got {lengths.min():.3g}. Instead "
                "of dist**2 use squared_dist, and instead of norm**2 use inner_product. "
                "Otherwise change the initial point, or use ConjugateGradient."
            )
        return [np.asarray(-0.25 * d_squares / squares / lengths)]

    specs = (rules.REAL_SCALAR,)
    return rules.ScalarRule(name, specs, specs, evaluate, compute_gradient, apply_hessian)


def _reshape_like(template: Array, *arrays: Array) -> list[Array]:
    return [X.reshape(template.shape) for X in arrays]
