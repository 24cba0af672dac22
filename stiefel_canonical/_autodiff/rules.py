"""NumPy functions as operations of an array library, with their derivatives.

The derivatives of a rule are further rules, so that a library can differentiate them again.
All arguments and results of a rule have the same batch shape. Cotangents are gradients in
the inner product ``Re tr(Xᴴ Y)``, as in PyTorch. ``argnums`` are indices of arguments.

A *residual* is an intermediate value that the derivatives reuse, such as the solution of an
iteration. A rule returns it after its results, and its derivatives take ``saved``: the
arguments, then the residuals. A residual is never differentiated, since the formulas
already include its derivative.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

from .._core.matrices import Array

#: An array of NumPy, autograd, JAX or PyTorch.
type Tensor = Any
type Tensors = Sequence[Tensor]
type Argnums = Sequence[int]
type Arrays = Sequence[Array]
#: One tangent per non-residual argument, or ``None`` for a constant argument.
type Tangents = Sequence[Any]
#: The nonzero tangents, by argument index.
type TangentDict = dict[int, Tensor]


class _Backend(Protocol):
    """The part of ``Backend`` that the rules use."""

    #: The library's NumPy-like namespace.
    xp: Any

    def apply(self, rule: Rule, *arguments: Tensor) -> Tensors: ...
    def add(self, X: Tensor, Y: Tensor) -> Tensor: ...
    def inner(self, X: Tensor, Y: Tensor, ndim: int) -> Tensor: ...


class ArraySpec(NamedTuple):
    """The dtype of an argument or result, and its shape without the batch axes."""

    shape: tuple[int, ...]
    dtype: type
    is_residual: bool = False


REAL_SCALAR = ArraySpec((), float)


class SecondDerivative(NamedTuple):
    """Directional derivatives of the JVP and VJP of a function with one result.

    The last argument of each is the direction.
    """

    jvp: Callable[[Arrays, Tangents, Tangents], Arrays]
    vjp: Callable[[Arrays, Argnums, Array, Tangents], Arrays]


@dataclass(frozen=True, eq=False, repr=False)
class Rule(ABC):
    """A function from NumPy arrays to a sequence of NumPy arrays."""

    name: str
    inputs: tuple[ArraySpec, ...]
    outputs: tuple[ArraySpec, ...]
    function: Callable[..., Arrays]

    def __repr__(self) -> str:
        return self.name

    @property
    def result_count(self) -> int:
        """The number of outputs before the residuals."""
        return sum(not spec.is_residual for spec in self.outputs)

    def get_output_specs(self, shape: Sequence[int]) -> list[ArraySpec]:
        """Return ``outputs`` with the batch axes of ``shape``, the first argument's."""
        batch_shape = tuple(shape[: len(shape) - len(self.inputs[0].shape)])
        return [spec._replace(shape=batch_shape + spec.shape) for spec in self.outputs]

    def drop_residuals(self, argnums: Argnums) -> list[int]:
        """Return the entries of ``argnums`` that do not index a residual."""
        return [i for i in argnums if not self.inputs[i].is_residual]

    @abstractmethod
    def forward(self, backend: _Backend, saved: Tensors, tangents: TangentDict) -> Tensors:
        """Return the tangents of the results, given the arguments'."""

    @abstractmethod
    def backward(
        self, backend: _Backend, saved: Tensors, cotangents: Tensors, argnums: Argnums
    ) -> Tensors:
        """Return the cotangents of the arguments ``argnums``, given the results'."""

    def _scatter_tangents(self, argnums: Argnums, arrays: Arrays) -> Tangents:
        """Return a list with ``arrays`` at the indices ``argnums``, and else ``None``."""
        by_argnum = dict(zip(argnums, arrays, strict=True))
        return [by_argnum.get(i) for i in self.drop_residuals(range(len(self.inputs)))]

    def _get_input_specs(self, argnums: Argnums) -> tuple[ArraySpec, ...]:
        return tuple(self.inputs[i] for i in argnums)

    def _get_saved_specs(self) -> tuple[ArraySpec, ...]:
        return self.inputs + self.outputs[self.result_count :]


#: Maps the indices of fixed arguments of a linear rule to the derivative in them. That rule
#: takes all original arguments as fixed ones, and is linear in the tangents.
type _DerivativeFactory = Callable[[Argnums], LinearRule]


@dataclass(frozen=True, eq=False, repr=False)
class LinearRule(Rule):
    """A function that is linear in all but its first ``fixed_count`` arguments."""

    adjoint: Callable[..., Arrays]
    fixed_count: int = 0
    #: The derivatives of ``function`` and ``adjoint`` in the fixed arguments, if known.
    derivatives: tuple[_DerivativeFactory, _DerivativeFactory] | None = None

    def make_order_error(self) -> NotImplementedError:
        """Return the error for a derivative order that the rule does not implement."""
        return NotImplementedError(
            f"The derivative order is too high for {self.name}. The maximum is 1 for the "
            "mean and for an interpolant without method='bspline', and 2 otherwise. Use a "
            "first-order optimizer, such as ConjugateGradient instead of TrustRegions."
        )

    def forward(self, backend: _Backend, saved: Tensors, tangents: TangentDict) -> Tensors:
        """Apply the product rule."""
        terms = []
        d_fixed = {i: X for i, X in tangents.items() if i < self.fixed_count}
        if d_fixed:
            derivative = self._differentiate(list(d_fixed))
            terms.append(backend.apply(derivative, *saved, *d_fixed.values()))
        if len(d_fixed) < len(tangents):
            vectors = [
                tangents[i] if i in tangents else backend.xp.zeros_like(saved[i])
                for i in range(self.fixed_count, len(saved))
            ]
            terms.append(backend.apply(self, *saved[: self.fixed_count], *vectors))
        return [reduce(backend.add, parts) for parts in zip(*terms, strict=True)]

    def backward(
        self, backend: _Backend, saved: Tensors, cotangents: Tensors, argnums: Argnums
    ) -> Tensors:
        """Apply the adjoints of the two terms of the product rule."""
        results: dict[int, Tensor] = {}
        fixed_argnums = [i for i in argnums if i < self.fixed_count]
        if fixed_argnums:
            adjoint = self._differentiate(fixed_argnums).transpose()
            parts = backend.apply(adjoint, *saved, *cotangents)
            results |= zip(fixed_argnums, parts, strict=True)
        if len(fixed_argnums) < len(argnums):
            parts = backend.apply(self.transpose(), *saved[: self.fixed_count], *cotangents)
            results |= enumerate(parts, start=self.fixed_count)
        return [results[i] for i in argnums]

    def transpose(self) -> LinearRule:
        """Return the rule of the adjoint."""
        return replace(
            self,
            inputs=self.inputs[: self.fixed_count] + self.outputs,
            outputs=self.inputs[self.fixed_count :],
            function=self.adjoint,
            adjoint=self.function,
            derivatives=self.derivatives and self.derivatives[::-1],
        )

    def _differentiate(self, argnums: Argnums) -> LinearRule:
        if self.derivatives is None:
            raise self.make_order_error()
        return self.derivatives[0](argnums)


@dataclass(frozen=True, eq=False, repr=False)
class DifferentiableRule(Rule):
    """A function with a first derivative, and optionally a second."""

    #: Maps ``(saved, tangents)`` to the tangents of the results.
    jvp: Callable[[Arrays, Tangents], Arrays]
    #: Maps ``(saved, argnums, *cotangents)`` to the cotangents of those arguments.
    vjp: Callable[..., Arrays]
    second_derivative: SecondDerivative | None = None

    def forward(self, backend: _Backend, saved: Tensors, tangents: TangentDict) -> Tensors:
        """Apply the JVP."""
        return backend.apply(self._linearize(tuple(tangents)), *saved, *tangents.values())

    def backward(
        self, backend: _Backend, saved: Tensors, cotangents: Tensors, argnums: Argnums
    ) -> Tensors:
        """Apply the VJP."""
        return backend.apply(self._linearize(argnums).transpose(), *saved, *cotangents)

    def _linearize(self, argnums: Argnums) -> LinearRule:
        fixed = self._get_saved_specs()

        def jvp(*arrays: Array) -> Arrays:
            tangents = self._scatter_tangents(argnums, arrays[len(fixed) :])
            return self.jvp(arrays[: len(fixed)], tangents)

        def vjp(*arrays: Array) -> Arrays:
            return self.vjp(arrays[: len(fixed)], argnums, *arrays[len(fixed) :])

        derivatives = None
        if self.second_derivative is not None:
            derivatives = (
                partial(self._differentiate_jvp, self.second_derivative, argnums),
                partial(self._differentiate_vjp, self.second_derivative, argnums),
            )
        inputs = fixed + self._get_input_specs(argnums)
        outputs = self.outputs[: self.result_count]
        return LinearRule(self.name, inputs, outputs, jvp, vjp, len(fixed), derivatives)

    def _differentiate_jvp(
        self, second: SecondDerivative, u_argnums: Argnums, v_argnums: Argnums
    ) -> LinearRule:
        """Return the rule for ``v ↦ D²f[u, v]``, with ``u`` in ``u_argnums``."""
        fixed = self._get_saved_specs() + self._get_input_specs(u_argnums)
        saved_count = len(fixed) - len(u_argnums)

        def jvp(*arrays: Array) -> Arrays:
            u = self._scatter_tangents(u_argnums, arrays[saved_count : len(fixed)])
            v = self._scatter_tangents(v_argnums, arrays[len(fixed) :])
            return second.jvp(arrays[:saved_count], u, v)

        def vjp(*arrays: Array) -> Arrays:
            *fixed_values, G = arrays
            u = self._scatter_tangents(u_argnums, fixed_values[saved_count:])
            return second.vjp(fixed_values[:saved_count], v_argnums, G, u)

        inputs = fixed + self._get_input_specs(v_argnums)
        outputs = self.outputs[: self.result_count]
        return LinearRule(self.name, inputs, outputs, jvp, vjp, len(fixed))

    def _differentiate_vjp(
        self, second: SecondDerivative, argnums: Argnums, v_argnums: Argnums
    ) -> LinearRule:
        """Return the rule for a block of the Hessian of ``<G, f>``, at a fixed ``G``."""
        fixed = self._get_saved_specs() + self.outputs[: self.result_count]

        def apply_block(rows: Argnums, columns: Argnums, *arrays: Array) -> Arrays:
            *saved, G = arrays[: len(fixed)]
            v = self._scatter_tangents(columns, arrays[len(fixed) :])
            return second.vjp(saved, rows, G, v)

        # The Hessian is self-adjoint, so the adjoint of block (i, j) is block (j, i).
        jvp = partial(apply_block, argnums, v_argnums)
        vjp = partial(apply_block, v_argnums, argnums)
        inputs = fixed + self._get_input_specs(v_argnums)
        outputs = self._get_input_specs(argnums)
        return LinearRule(self.name, inputs, outputs, jvp, vjp, len(fixed))


@dataclass(frozen=True, eq=False, repr=False)
class ScalarRule(Rule):
    """A real-valued function with two derivatives, defined by gradient and Hessian."""

    #: Maps ``(saved, argnums)`` to the gradients in the arguments ``argnums``.
    gradients: Callable[[Arrays, Argnums], Arrays]
    #: Maps ``(saved, argnums, tangents)`` to the derivatives of those gradients.
    hessian: Callable[[Arrays, Argnums, Tangents], Arrays]

    def forward(self, backend: _Backend, saved: Tensors, tangents: TangentDict) -> Tensors:
        """Sum the inner products of ``tangents`` with the gradients."""
        gradients = backend.apply(self._make_gradient_rule(tuple(tangents)), *saved)
        ndim = len(self.inputs[0].shape)
        pairs = zip(gradients, tangents.values(), strict=True)
        return [reduce(backend.add, [backend.inner(G, X, ndim) for G, X in pairs])]

    def backward(
        self, backend: _Backend, saved: Tensors, cotangents: Tensors, argnums: Argnums
    ) -> Tensors:
        """Multiply the gradients by the scalar cotangent."""
        (factor,) = cotangents
        shape = (*factor.shape, *(1,) * len(self.inputs[0].shape))
        gradients = backend.apply(self._make_gradient_rule(argnums), *saved)
        return [backend.xp.reshape(factor, shape) * G for G in gradients]

    def _make_gradient_rule(self, argnums: Argnums) -> DifferentiableRule:
        # The Hessian is self-adjoint, so the VJP swaps the block's rows and columns.
        return DifferentiableRule(
            self.name,
            self._get_saved_specs(),
            self._get_input_specs(argnums),
            lambda *saved: self.gradients(saved, argnums),
            lambda saved, tangents: self.hessian(saved, argnums, tangents),
            lambda saved, rows, *G: self.hessian(
                saved, rows, self._scatter_tangents(argnums, G)
            ),
        )
