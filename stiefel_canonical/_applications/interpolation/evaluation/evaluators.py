"""The interface of all methods, and wrappers that lift or orthonormalize their results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, override

import numpy as np

from ...._core.matrices import Array
from ...._geometry.coordinates import Lift
from ...._geometry.polar import PolarDecomposition, compute_polar_in_place
from ...._tall_arrays.mass import Mass
from ...common.nodes import Nodes
from ..sampling.axes import Axis
from ..sampling.edges import Edges
from ..sampling.samples import Samples


class FitData(NamedTuple):
    """The validated input of a fit."""

    nodes: Nodes
    axes: list[Axis]
    samples: Samples
    edges: Edges
    #: Indices of the candidate root samples for the gauge of weighted bases, if known.
    roots: list[int] | None = None
    #: Whether the data come from a pickle, which must load even if a newer check fails.
    is_unpickled: bool = False


#: A fitted evaluator, and the warnings of the fit.
type FitResult = tuple[Evaluator, list[UserWarning]]


class Evaluator(ABC):
    """A fitted method: a function from parameters ``(count, d)`` to matrices."""

    @abstractmethod
    def evaluate(self, parameters: Array) -> Array:
        """Return the matrices at ``parameters``."""

    @abstractmethod
    def differentiate(self, parameters: Array, order: int) -> Array:
        """Return derivatives of shape ``(count, d, …)`` or ``(count, d, d, …)``."""

    def linearize(self, parameters: Array) -> tuple[Array, Array]:
        """Return the matrices and their first derivatives, which may share their work."""
        return self.evaluate(parameters), self.differentiate(parameters, 1)


@dataclass(frozen=True)
class LiftedEvaluator(Evaluator):
    """An ``Evaluator`` fitted to coordinates, whose results are mapped back by ``lift``."""

    evaluator: Evaluator
    lift: Lift

    @override
    def evaluate(self, parameters: Array) -> Array:
        return self.lift.frames(self.evaluator.evaluate(parameters))

    @override
    def differentiate(self, parameters: Array, order: int) -> Array:
        return self.lift.vectors(self.evaluator.differentiate(parameters, order))

    @override
    def linearize(self, parameters: Array) -> tuple[Array, Array]:
        frames, derivatives = self.evaluator.linearize(parameters)
        return self.lift.frames(frames), self.lift.vectors(derivatives)


@dataclass(frozen=True)
class PolarEvaluator(Evaluator):
    """The polar factor of the results of ``evaluator``, which may be ill-conditioned."""

    evaluator: Evaluator
    mass: Mass | None

    @override
    def evaluate(self, parameters: Array) -> Array:
        return self._orthonormalize(self.evaluator.evaluate(parameters))

    @override
    def differentiate(self, parameters: Array, order: int) -> Array:
        Y, first = self.evaluator.linearize(parameters)
        polar = self._decompose(Y)
        first = first.swapaxes(0, 1)  # The factors broadcast over the leading axis.
        if order == 1:
            return polar.jvp(first).swapaxes(0, 1)
        second = self.evaluator.differentiate(parameters, 2)
        for i, j in zip(*np.triu_indices(len(first)), strict=True):
            curvature = polar.compute_second_derivative(first[i], first[j])
            second[:, i, j] = second[:, j, i] = curvature + polar.jvp(second[:, i, j])
        return second

    def _orthonormalize(self, Y: Array) -> Array:
        """Return the polar factors of ``Y``, which may be overwritten."""
        return compute_polar_in_place(Y, self.mass)

    def _decompose(self, Y: Array) -> PolarDecomposition:
        return PolarDecomposition(Y, self._orthonormalize(Y.copy()), self.mass)
